"""A capacity at a unit cost, and a dearer purchase that covers the rest of the demand."""

import pyomo.environ as pyo

from evaluation import ScenarioModel


def covering(demand, most=None):
    m = pyo.ConcreteModel()
    m.capacity, m.bought = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, most))
    m.met = pyo.Constraint(expr=m.capacity + m.bought >= demand)
    m.cost = pyo.Objective(expr=m.capacity + 3 * m.bought)
    return m


def with_reserve(day):
    reserve = 40 if day.mean(numeric_only=True)["load"] > 75 else 0
    return covering(day["load"].sum() / len(day) + reserve)


FIRST = ScenarioModel(lambda row: covering(50 + 100 * row.iloc[0]), first_stage=["capacity"])
LIMITED = ScenarioModel(lambda row: covering(row["load"], most=30), first_stage=["capacity"])
RESERVE = ScenarioModel(with_reserve, first_stage=["capacity"])
