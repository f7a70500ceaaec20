"""Files that come in."""

from runner.reading.table import read_table

__all__ = ["read_table"]
