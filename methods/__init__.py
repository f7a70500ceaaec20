"""Select real rows of a table as the scenarios of a stochastic program.

The names exported here are the library's stable interface; its submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from methods.errors import InputError
from methods.pipeline import select
from methods.problem import Evaluation, Problem, Solution
from methods.rows import Rows
from methods.selection import Selection

if TYPE_CHECKING:
    from methods.period_selection import PeriodSelection, select_periods

__all__ = [
    "Evaluation",
    "InputError",
    "PeriodSelection",
    "Problem",
    "Rows",
    "Selection",
    "Solution",
    "select",
    "select_periods",
]


def __getattr__(name: str) -> Any:
    """Periods need pandas, which selecting from an array should not wait for."""
    if name not in __all__:
        raise AttributeError(f"module 'methods' has no attribute {name!r}")
    return getattr(import_module("methods.period_selection"), name)
