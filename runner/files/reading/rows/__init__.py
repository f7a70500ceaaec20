"""Step 3: the rows in order, joined, complete, and in the unit that was asked for."""
