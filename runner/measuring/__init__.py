"""The benchmarks of the runner itself. Those of the methods are in `experiments.benchmarks`."""
