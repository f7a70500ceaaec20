"""Step 1: from a file of any format to its cells."""
