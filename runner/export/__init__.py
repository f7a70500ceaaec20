"""Selections as the files that users and their models read."""
