"""Three generated two-stage models with integers, each written for a single scenario.

They describe no real firm. `MODEL` is whichever of them belongs to the data that it is given.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from evaluation import ScenarioModel

_DEPOTS, _SERVERS, _BLOCK_HOURS = 12, 6, 3
# Each unit's least and greatest MW, its cost a MWh, its cost an hour while on, and that of a start.
_SLOW = (250, 450, 18, 1500, 9000), (150, 350, 27, 1100, 5000), (90, 250, 38, 700, 2500)
_FAST = (50, 120, 75, 900, 700), (25, 70, 110, 500, 250)
_WIND, _SUN, _LOST_LOAD, _SURPLUS = 600, 300, 1500, 40


def locate_facilities(row: pd.Series, penalty: float = 300.0) -> pyo.ConcreteModel:
    """Open depots, and then ship to each customer what they order. The second stage is an LP."""
    rng, orders = np.random.default_rng(11), row.tolist()
    depots, customers = range(_DEPOTS), range(len(orders))
    offsets = rng.random((_DEPOTS, 1, 2)) - rng.random((len(orders), 2))
    freight = (12 * np.hypot(*offsets.T).T).tolist()
    room = rng.uniform(3, 8, _DEPOTS) * len(orders)
    rent = (22 * np.sqrt(room) * rng.uniform(0.85, 1.15, _DEPOTS)).tolist()

    m = pyo.ConcreteModel()
    m.on = pyo.Var(depots, domain=pyo.Binary)
    m.sent = pyo.Var(depots, customers, domain=pyo.NonNegativeReals)
    m.unmet = pyo.Var(customers, domain=pyo.NonNegativeReals)
    m.rules = pyo.ConstraintList()
    for c in customers:
        m.rules.add(sum(m.sent[d, c] for d in depots) + m.unmet[c] == orders[c])
    for d in depots:
        m.rules.add(sum(m.sent[d, c] for c in customers) <= room[d] * m.on[d])
    m.cost = pyo.Objective(
        expr=sum(rent[d] * m.on[d] for d in depots)
        + sum(freight[d][c] * sent for (d, c), sent in m.sent.items())
        + penalty * sum(m.unmet.values())
    )
    return m


def locate_servers(row: pd.Series, penalty: float = 30.0) -> pyo.ConcreteModel:
    """Install servers, and then give each client who turns up to just one of them."""
    rng, present = np.random.default_rng(12), np.flatnonzero(row.to_numpy()).tolist()
    servers = range(_SERVERS)
    work, fee = rng.integers(4, 22, (2, _SERVERS, len(row))).tolist()
    rent, room = rng.integers(50, 90, _SERVERS).tolist(), 2.5 * len(row)

    m = pyo.ConcreteModel()
    m.on = pyo.Var(servers, domain=pyo.Binary)
    m.serves = pyo.Var(servers, present, domain=pyo.Binary)
    m.overload = pyo.Var(servers, domain=pyo.NonNegativeReals)
    m.rules = pyo.ConstraintList()
    for c in present:
        m.rules.add(sum(m.serves[s, c] for s in servers) == 1)
    for s in servers:
        load = sum(work[s][c] * m.serves[s, c] for c in present)
        m.rules.add(load <= room * m.on[s] + m.overload[s])
    m.cost = pyo.Objective(
        expr=sum(rent[s] * m.on[s] + penalty * m.overload[s] for s in servers)
        + sum(fee[s][c] * serves for (s, c), serves in m.serves.items())
    )
    return m


def commit_units(day: pd.DataFrame) -> pyo.ConcreteModel:
    """Commit slow plants a day ahead, and then start fast ones once load and weather are known."""
    hourly = day["load"] - _WIND * day["wind_onshore"] - _SUN * day["solar"]
    demand = hourly.to_numpy().reshape(-1, _BLOCK_HOURS).mean(axis=1).tolist()
    blocks, units = range(len(demand)), _SLOW + _FAST

    m = pyo.ConcreteModel()
    m.on = pyo.Var(range(len(_SLOW)), blocks, domain=pyo.Binary)
    m.fast_on = pyo.Var(range(len(_SLOW), len(units)), blocks, domain=pyo.Binary)
    m.output = pyo.Var(range(len(units)), blocks, domain=pyo.NonNegativeReals)
    m.start = pyo.Var(range(len(units)), blocks, domain=pyo.NonNegativeReals)
    m.lost = pyo.Var(blocks, domain=pyo.NonNegativeReals)
    m.surplus = pyo.Var(blocks, domain=pyo.NonNegativeReals)
    m.rules = pyo.ConstraintList()
    cost = _BLOCK_HOURS * sum(_LOST_LOAD * m.lost[t] + _SURPLUS * m.surplus[t] for t in blocks)
    for (u, t), output in m.output.items():
        least, most, fuel, idling, starting = units[u]
        on = m.on if u < len(_SLOW) else m.fast_on
        m.rules.add(output >= least * on[u, t])
        m.rules.add(output <= most * on[u, t])
        m.rules.add(m.start[u, t] >= on[u, t] - on[u, blocks[t - 1]])  # the day is a cycle
        cost += _BLOCK_HOURS * (fuel * output + idling * on[u, t]) + starting * m.start[u, t]
    for t in blocks:
        m.rules.add(sum(m.output[:, t]) + m.lost[t] - m.surplus[t] == demand[t])
    m.cost = pyo.Objective(expr=cost)
    return m


def _by_data(row: pd.Series | pd.DataFrame) -> pyo.ConcreteModel:
    if isinstance(row, pd.DataFrame):
        return commit_units(row)
    return locate_servers(row) if "client" in str(row.index[0]) else locate_facilities(row)


FACILITIES = ScenarioModel(locate_facilities, first_stage="on")
SERVERS = ScenarioModel(locate_servers, first_stage="on")
UNITS = ScenarioModel(commit_units, first_stage="on")
MODEL = ScenarioModel(_by_data, first_stage="on")
