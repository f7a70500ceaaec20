"""Offer as much firm power as a wind farm can deliver with a probability of 95%.

The data have a column `wind`. The best offer is its 5% quantile.
"""

import pyomo.environ as pyo

from evaluation import ChanceLimit, ScenarioModel


def build(row, price=50.0):
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(domain=pyo.NonNegativeReals)
    m.covered = pyo.Constraint(expr=m.offer <= row["wind"])
    m.revenue = pyo.Objective(expr=price * m.offer, sense=pyo.maximize)
    return m


MODEL = ScenarioModel(build, first_stage=["offer"], limits=[ChanceLimit("covered", 0.05)])
