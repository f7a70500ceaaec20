"""Intervals that say how sure a result is."""
