"""Running a plan, on Ray or in this process. Workers return values and touch no disk."""
