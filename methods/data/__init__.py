"""Days, weeks and other periods of a time series, each treated as one row."""
