"""The built-in problem "reservoir", written as a Pyomo model of one month.

The data have a dated row a month, and inflows in MW-months. The demand in GW is that of the
Brazilian example of MSPPy (Lingquan Ding, BSD-3-Clause), summed over its subsystems.
"""

import pyomo.environ as pyo

from evaluation import StageModel, State

DEMAND = 74.5, 75.8, 76.4, 75.1, 73.8, 73.3, 73.3, 74.3, 74.8, 75.3, 75.1, 74.1
TIERS = {30: 5, 100: 3, 200: 3, 600: 2, 1150: 4, 2500: 4, 5500: 100}  # GW at each cost


def build(row, store=284.9, release=76.0):
    demand = DEMAND[row.attrs["time"].month - 1]
    m = pyo.ConcreteModel()
    m.before = pyo.Var()
    m.after = pyo.Var(bounds=(0, store))
    m.released = pyo.Var(bounds=(0, release))
    m.bought = pyo.Var(list(TIERS), bounds=lambda m, cost: (0, TIERS[cost]))
    m.water = pyo.Constraint(expr=m.after + m.released <= m.before + sum(row) / 1000)
    m.power = pyo.Constraint(expr=m.released + sum(m.bought.values()) == demand)
    m.cost = pyo.Objective(expr=sum(cost * m.bought[cost] for cost in TIERS))
    return m


WATER = State("before", "after", initial=lambda parameters: parameters["store"] / 2, worth=100)
MODEL = StageModel(build, states={"stored": WATER})
