"""The mean–CVaR portfolio of Kaut (2021), in Pyomo. Each column holds an asset's returns."""

import pyomo.environ as pyo

from evaluation import TwoStage


def build(scenarios, probabilities, budget=1000.0, cap=0.25):
    m = pyo.ConcreteModel()
    assets = list(scenarios.columns)
    returns = scenarios.to_dict("index")

    m.hold = pyo.Var(assets, bounds=(0, cap * budget))
    m.invested = pyo.Constraint(expr=sum(m.hold.values()) == budget)
    m.profit = pyo.Expression(
        list(returns), rule=lambda m, s: sum(returns[s][a] * m.hold[a] for a in assets)
    )
    return m


PORTFOLIO = TwoStage(
    build,
    first_stage=["hold"],
    outcome="profit",
    sense="max",
    alpha=0.05,
    risk_weight=[0, 0.1, 0.2, 0.3, 0.4, 0.5],
)
