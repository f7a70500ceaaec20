"""What `python -m runner.benchmark` measures. Targets are ratios or limits within one run."""
