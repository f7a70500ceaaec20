"""The built-in problems, users' own, out-of-sample scoring and figures.

The names exported here are stable; the submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from evaluation.user_models.limits import ChanceLimit, CVaRLimit
from evaluation.user_models.scenario_model import ScenarioModel
from evaluation.user_models.stage_model import StageModel, State
from evaluation.user_models.two_stage import TwoStage
from evaluation.variants import load_problem

if TYPE_CHECKING:
    from evaluation.networks.in_pypsa import link_storage, optimize_linked
    from evaluation.networks.reduce import reduce_network
    from evaluation.statistics.gap import optimality_gap

__all__ = [
    "CVaRLimit",
    "ChanceLimit",
    "ScenarioModel",
    "StageModel",
    "State",
    "TwoStage",
    "link_storage",
    "load_problem",
    "optimality_gap",
    "optimize_linked",
    "reduce_network",
]


def __getattr__(name: str) -> Any:
    """Import the names for networks and gaps on first use: they need pandas, SciPy and HiGHS."""
    if name not in __all__:
        raise AttributeError(f"module 'evaluation' has no attribute {name!r}")
    others = {"optimality_gap": "statistics.gap", "reduce_network": "networks.reduce"}
    module = others.get(name, "networks.in_pypsa")
    return getattr(import_module(f"evaluation.{module}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
