"""Order several products before their demands are known, within a shared budget.

The data have a column of demand for each product.
"""

import pyomo.environ as pyo

from evaluation import TwoStage


def build(scenarios, probabilities, cost=6.0, price=10.0, salvage=1.0, budget=2500.0):
    m = pyo.ConcreteModel()
    products = list(scenarios.columns)
    demand = scenarios.to_dict("index")

    m.order = pyo.Var(products, domain=pyo.NonNegativeReals)
    m.affordable = pyo.Constraint(expr=cost * sum(m.order.values()) <= budget)

    m.sold = pyo.Var(list(demand), products, bounds=lambda m, s, k: (0, demand[s][k]))
    m.stocked = pyo.Constraint(
        list(demand), products, rule=lambda m, s, k: m.sold[s, k] <= m.order[k]
    )

    @m.Expression(list(demand))
    def profit(m, s):
        return sum(
            (price - salvage) * m.sold[s, k] - (cost - salvage) * m.order[k] for k in products
        )

    return m


NEWSVENDOR = TwoStage(
    build, first_stage=["order"], outcome="profit", sense="max", alpha=0.1, risk_weight=[0, 0.5]
)
