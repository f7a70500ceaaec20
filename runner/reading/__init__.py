"""Files that come in."""

from runner.reading.table import read_scenarios, read_table

__all__ = ["read_scenarios", "read_table"]
