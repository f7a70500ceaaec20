from .analogs import Analogs, NextSelection
from .conditional.tree import Lattice, Tree
from .errors import (
    InputError,
    NoOptimumError,
    NoSelectionError,
    NotApplicableError,
    SelectionWarning,
)
from .period_selection import PeriodSelection, select_periods
from .pipeline import select
from .problem import (
    ChronologicalProblem,
    Evaluation,
    Move,
    Outcomes,
    Problem,
    RiskLevel,
    SeparableProblem,
    Solution,
)
from .rows import Rows, Scenarios
from .selection import Selection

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
