"""Run a reservoir on a scenario tree, as a multi-stage program in mpi-sppy.

    python examples/mpisppy_tree.py tree.csv

The file is the node table of a tree of rows, as `--tree` writes it, with a column `inflow`.
"""

import sys

import pandas as pd
import pyomo.environ as pyo
from mpisppy.opt.ef import ExtensiveForm
from mpisppy.scenario_tree import ScenarioNode

CAPACITY, START, DEMAND = 100.0, 30.0, 60.0
CHEAP_LIMIT, CHEAP_COST, DEAR_COST = 15.0, 1.0, 5.0  # of what the water does not supply


def scenario_creator(name, nodes):
    path = [int(name.removeprefix("leaf"))]
    while path[0]:
        path.insert(0, nodes.at[path[0], "parent"])
    stages, inflow = range(len(path)), nodes["inflow"][path].tolist()

    m = pyo.ConcreteModel(name)
    m.level = pyo.Var(stages, bounds=(0, CAPACITY))
    m.cheap = pyo.Var(stages, bounds=(0, CHEAP_LIMIT))
    m.dear = pyo.Var(stages, domain=pyo.NonNegativeReals)
    m.water = pyo.ConstraintList()
    for t in stages:
        release = DEMAND - m.cheap[t] - m.dear[t]
        m.water.add(release >= 0)
        m.water.add(m.level[t] <= (m.level[t - 1] if t else START) + inflow[t] - release)
    costs = [CHEAP_COST * m.cheap[t] + DEAR_COST * m.dear[t] for t in stages]
    m.cost = pyo.Objective(expr=sum(costs))

    m._mpisppy_probability = nodes.at[path[-1], "probability"]
    names = nodes["name"][path].tolist()
    m._mpisppy_node_list = [
        ScenarioNode(
            names[t],
            nodes.at[node, "conditional"],
            t + 1,
            costs[t],
            [m.level[t], m.cheap[t], m.dear[t]],
            m,
            parent_name=names[t - 1] if t else None,
        )
        for t, node in enumerate(path[:-1])
    ]
    return m


def solve(path):
    """Give the expected cost, and the decisions of the present."""
    nodes = pd.read_csv(path, index_col="node")
    names = ["ROOT"]  # mpi-sppy calls the root's second child ROOT_1, and its first ROOT_1_0
    places = nodes.groupby("parent").cumcount()
    for parent, place in zip(nodes["parent"][1:], places[1:], strict=True):
        names.append(f"{names[parent]}_{place}")
    nodes["name"] = names
    leaves = [f"leaf{node}" for node in nodes.index[nodes["stage"] == nodes["stage"].max()]]
    program = ExtensiveForm(
        {"solver": "appsi_highs"}, leaves, scenario_creator, {"nodes": nodes}, all_nodenames=names
    )
    program.solve_extensive_form()
    return program.get_objective_value(), program.get_root_solution()


if __name__ == "__main__":
    cost, decisions = solve(sys.argv[1])
    sys.stdout.write(f"An expected cost of {cost:,.2f} with {decisions}\n")
