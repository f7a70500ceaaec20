"""Select real rows of a table as the scenarios of a stochastic program.

The names exported here are the library's stable interface; its submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from methods.errors import (
    InputError,
    NoOptimumError,
    NoSelectionError,
    NotApplicableError,
    SelectionWarning,
)
from methods.pipeline import select
from methods.problem import (
    ChronologicalProblem,
    Evaluation,
    Move,
    Outcomes,
    Problem,
    RiskLevel,
    SeparableProblem,
    Solution,
)
from methods.rows import Rows, Scenarios
from methods.selection import Selection

if TYPE_CHECKING:
    from methods.analogs import Analogs, NextSelection
    from methods.conditional.tree import Lattice, Tree
    from methods.period_selection import PeriodSelection, select_periods

__all__ = [
    "Analogs",
    "ChronologicalProblem",
    "Evaluation",
    "InputError",
    "Lattice",
    "Move",
    "NextSelection",
    "NoOptimumError",
    "NoSelectionError",
    "NotApplicableError",
    "Outcomes",
    "PeriodSelection",
    "Problem",
    "RiskLevel",
    "Rows",
    "Scenarios",
    "Selection",
    "SelectionWarning",
    "SeparableProblem",
    "Solution",
    "Tree",
    "select",
    "select_periods",
]


def __getattr__(name: str) -> Any:
    """Import the names for periods and analogs on first use, since they need pandas."""
    if name not in __all__:
        raise AttributeError(f"module 'methods' has no attribute {name!r}")
    modules = dict.fromkeys(("Tree", "Lattice"), "conditional.tree")
    modules |= dict.fromkeys(("Analogs", "NextSelection"), "analogs")
    return getattr(import_module(f"methods.{modules.get(name, 'period_selection')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
