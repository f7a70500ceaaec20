"""Running a plan on Ray. Workers return values and touch no disk."""
