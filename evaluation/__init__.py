"""The built-in problems, users' own, out-of-sample scoring and figures.

The names exported here are stable; the submodules are not.
"""

from evaluation.user_models.scenario_model import ScenarioModel
from evaluation.user_models.two_stage import TwoStage
from evaluation.variants import load_problem

__all__ = ["ScenarioModel", "TwoStage", "load_problem"]
