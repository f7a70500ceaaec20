from .api import SweepResults, load_results, run_sweep
from .read.table import read_table

__all__ = ["SweepResults", "load_results", "read_table", "run_sweep"]
