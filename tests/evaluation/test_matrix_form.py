"""The matrix form that all linear models share: its blocks, CVaR, fixed columns and cuts."""

import numpy as np
import pytest
from scipy import optimize, sparse

from evaluation.programs.extensive_form import Names, StochasticProgram, joined, over_tree
from methods.lp.cuts import Cuts
from methods.lp.fixed_columns import FixedColumns
from methods.lp.highs import minimise
from methods.lp.program import NO_BLOCK, LinearProgram


def program(matrix, least, outcome, first_stage):
    """`matrix @ x` ≥ `least` with 0 ≤ x ≤ 100, at the cost `outcome @ x`."""
    width = len(outcome)
    return StochasticProgram(
        np.zeros(width),
        (np.zeros(width), np.full(width, 100.0)),
        sparse.csr_array(np.array(matrix, dtype=float)),
        (np.array(least, dtype=float), np.full(len(least), np.inf)),
        first_stage=first_stage,
        outcomes=sparse.csr_array(np.array([outcome], dtype=float)),
        constants=np.zeros(1),
        names=lambda: Names([], [], []),
        sign=-1,
    )


def newsvendor(demand):
    """Order at least 1 at a price of 1, and buy the rest of the demand at 4."""
    return program([[1, 0], [1, 1]], [1, demand], [1, 4], ("order",))


def test_an_extensive_form_knows_the_scenario_of_each_row_and_column():
    whole = joined([newsvendor(2), newsvendor(7)]).with_objective(np.array([0.9, 0.1]), 0.5, 0.2)
    # The order, each scenario's purchase, the value at risk, and each scenario's excess over it.
    assert whole.column_blocks.tolist() == [NO_BLOCK, 0, 1, NO_BLOCK, 0, 1]
    assert whole.row_blocks.tolist() == [NO_BLOCK, 0, NO_BLOCK, 1, 0, 1]


def test_a_node_of_a_tree_begins_in_its_parents_state():
    # Columns: the stock that comes in, that which goes out, and a purchase.
    nodes = [
        program([[1, -1, 1]], [demand], [0, 0, price], ("in", "out"))
        for demand, price in [(1, 2), (3, 3), (8, 3)]
    ]
    tree = over_tree(nodes, np.array([-1, 0, 0]), np.array([2.0]), np.zeros((3, 1)))
    whole = tree.with_objective(np.array([1, 0.5, 0.5, 1]))
    assert whole.column_blocks.tolist() == [NO_BLOCK] * 3 + [1, 1, 2, 2]
    assert whole.row_blocks.tolist() == [NO_BLOCK, 1, 2]
    assert minimise(whole).values == pytest.approx([2, 3, 2, 0, 0, 0, 5])


@pytest.mark.parametrize("seed", range(5))
def test_the_cvar_is_the_mean_of_the_worst_losses(seed):
    losses = np.random.default_rng(seed).normal(size=10)
    empty = LinearProgram(
        np.zeros(10), (losses, losses), sparse.csr_array((0, 10)), (losses[:0],) * 2
    )
    whole, cvar = empty.with_cvar(sparse.eye_array(10, format="csr"), 5.0, np.full(10, 0.1), 0.3)
    found = cvar @ minimise(whole.but(costs=cvar)).values
    assert found == pytest.approx(5 + np.sort(losses)[-3:].mean())


@pytest.mark.parametrize("seed", range(5))
def test_fixed_columns_give_the_cost_and_slopes_of_the_whole_lp(seed):
    random = np.random.default_rng(seed)
    # Three capacities limit three plants, which meet a demand together with a dear fourth.
    limits = np.hstack([np.diag(random.uniform(0.5, 1, 3)), -np.eye(3, 4)])
    matrix, least = np.vstack([limits, [0, 0, 0, 1, 1, 1, 1]]), np.array([0, 0, 0, 4.0])
    costs, sizes = np.r_[0, 0, 0, random.uniform(1, 5, 3), 9], random.uniform(1, 3, 3)
    bounds, sides = (np.zeros(7), np.full(7, np.inf)), (least, np.full(4, np.inf))
    lp = FixedColumns(LinearProgram(costs, bounds, sparse.csr_array(matrix), sides), np.arange(3))
    point, duals, _ = lp.solve(costs, sizes)
    plain = optimize.linprog(costs, -matrix, -least, np.eye(3, 7), sizes)
    assert costs @ point == pytest.approx(plain.fun)
    assert -duals @ lp.on_fixed == pytest.approx(plain.eqlin.marginals)


def test_the_best_mix_of_two_decisions_is_where_their_cuts_cross():
    cuts, points = Cuts(), np.array([[0.0], [4.0]])
    assert cuts.floor(points[0]) == -np.inf
    cuts.add(points[0], 3.0, np.array([-3.0]))
    cuts.add(points[1], 3.0, np.array([1.0]))
    assert cuts.best_mix(points) == pytest.approx([1])
    assert cuts.floor(np.ones(1)) == pytest.approx(0)
