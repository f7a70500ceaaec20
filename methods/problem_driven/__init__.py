"""The search of `problem-driven`: one loop, with rounds for independent and chronological rows."""
