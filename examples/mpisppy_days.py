"""Size wind and gas plants on selected days, as a two-stage program in mpi-sppy.

    python examples/mpisppy_days.py days.csv

The file is a selection of hourly periods in the format `csv`, without seasons, and has the columns
`load` (MW) and `wind_onshore` (a capacity factor).
"""

import sys

import pandas as pd
import pyomo.environ as pyo
from mpisppy.opt.ef import ExtensiveForm
from mpisppy.utils.sputils import attach_root_node

CAPACITY_COSTS = {"wind": 12.5, "gas": 10.0}  # EUR per MW and hour
FUEL_COST = 110.0  # EUR per MWh


def scenario_creator(name, days):
    day = days[days["scenario"] == name]
    load, wind = day["load"].tolist(), day["wind_onshore"].tolist()
    hours = range(len(day))

    m = pyo.ConcreteModel(name)
    m.capacity = pyo.Var(list(CAPACITY_COSTS), domain=pyo.NonNegativeReals)
    m.burnt = pyo.Var(hours, domain=pyo.NonNegativeReals)
    m.available = pyo.Constraint(hours, rule=lambda m, t: m.burnt[t] <= m.capacity["gas"])
    m.served = pyo.Constraint(
        hours, rule=lambda m, t: wind[t] * m.capacity["wind"] + m.burnt[t] >= load[t]
    )
    investment = sum(cost * m.capacity[plant] for plant, cost in CAPACITY_COSTS.items())
    m.cost = pyo.Objective(expr=investment + FUEL_COST * sum(m.burnt.values()) / len(hours))

    m._mpisppy_probability = day["probability"].iloc[0]
    attach_root_node(m, investment, [m.capacity])
    return m


def solve(path):
    """Give the expected cost in EUR an hour, and the capacities in MW."""
    days = pd.read_csv(path)
    if "season" in days:
        raise ValueError("probabilities sum to 1 in each season: select without seasons.")
    names = days["scenario"].unique().tolist()
    program = ExtensiveForm({"solver": "appsi_highs"}, names, scenario_creator, {"days": days})
    program.solve_extensive_form()
    return program.get_objective_value(), program.get_root_solution()


if __name__ == "__main__":
    cost, capacities = solve(sys.argv[1])
    sys.stdout.write(f"{cost:,.2f} EUR an hour with {capacities}\n")
