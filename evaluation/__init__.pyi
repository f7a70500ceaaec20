from .networks.in_pypsa import link_storage, optimize_linked
from .networks.reduce import reduce_network
from .statistics.gap import optimality_gap
from .user_models.limits import ChanceLimit, CVaRLimit
from .user_models.scenario_model import ScenarioModel
from .user_models.stage_model import StageModel, State
from .user_models.two_stage import TwoStage
from .variants import load_problem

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
