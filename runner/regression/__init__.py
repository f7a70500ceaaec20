"""Comparing a fresh run of an experiment with its baseline."""
