"""Rows that are filled into a template are exactly those that the user's `build` gives."""

import contextlib
import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

from evaluation import ScenarioModel
from evaluation.user_models.compiling import compile_model
from evaluation.user_models.template import RowCompiler
from methods import Rows


def caught(row):
    with contextlib.suppress(Exception):
        if 4 < row["a"] < 4.3:
            return 99
    return row["a"]


def by_type(row):
    row = row.to_frame().T
    numbers = row.select_dtypes("number").columns
    row[numbers] = row[numbers].clip(upper=9.5)
    return row["a"].iloc[0]


NEEDS = {
    "arithmetic": (lambda row: abs(2 * row["a"] - row["b"] / 3) + row.to_numpy().sum(), True),
    "branch": (lambda row: 99 if 4 < row["a"] < 4.3 else row["a"], False),
    "caught branch": (caught, False),
    "lookup": (lambda row: {0.0: 99}.get(row["b"], 1), False),
    "label": (lambda row: 99 if row.name == 120 else row["a"], False),
    "label's type": (lambda row: 99 if isinstance(row.name, int) and row.name > 99 else 1, False),
    "rule that goes by type": (by_type, None),
}


def stock(need, row):
    m = pyo.ConcreteModel()
    m.own, m.hire = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 100 + row["a"]))
    m.gift = pyo.Var(bounds=(0, 1))
    m.met = pyo.Constraint(expr=row["b"] * m.gift + m.own + m.hire >= need)
    m.cap = pyo.Constraint(expr=m.own <= 50)
    m.cost = pyo.Objective(expr=m.own + (1 + row["a"]) * m.hire + row["b"] * m.own**2)
    return m


def generated_rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.uniform(0, 9, 150), "b": rng.integers(0, 4, 150)})
    table.loc[140, "a"] = 10
    rows = Rows.of(table)
    return [rows.take(np.array([each]), np.ones(1)) for each in range(len(rows))]


@pytest.mark.parametrize(("need", "is_spared"), NEEDS.values(), ids=NEEDS)
def test_every_row_is_what_build_gives_and_plain_arithmetic_spares_most_calls(need, is_spared):
    calls = itertools.count()
    model = ScenarioModel(lambda row: (next(calls), stock(need(row), row))[1], first_stage="own")
    compiler, rows = RowCompiler(model, {}), generated_rows()
    programs = [compiler.compile(row) for row in rows]
    assert is_spared in (None, next(calls) < len(rows) / 2)
    for row, program in zip(rows, programs, strict=True):
        assert program.numbers() == compile_model(model, {}, row).numbers()


def test_a_build_that_counts_its_calls_is_called_for_every_row():
    calls = itertools.count()
    model = ScenarioModel(lambda row: stock(next(calls), row), first_stage="own")
    compiler = RowCompiler(model, {})
    needs = [compiler.compile(row).rows[0][0] for row in generated_rows()]
    assert len(set(needs)) == 150
