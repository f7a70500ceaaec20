"""How far a selection is from the data."""
