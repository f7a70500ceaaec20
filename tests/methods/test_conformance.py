"""What every method promises. A new entry in the registry is tested here without more ado."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from methods import InputError, select
from methods.registry import METHODS
from tests.methods import plain

MODES = "free", "bounded", "equal"
LITTLE_EFFORT = {"samples": 3, "starts": 2, "shakes": 1, "steps": 1, "rounds": 2}


@pytest.fixture(params=METHODS, scope="module")
def choose(request):
    return partial(select, method=request.param, problem=plain.Centre())


@pytest.fixture(params=METHODS)
def watched(request, monkeypatch):
    """`select` for a method, and the list of what the method's own `choose` has returned."""
    method, choices = METHODS[request.param], []

    def record(*arguments):
        choices.append(method.choose(*arguments))
        return choices[-1]

    monkeypatch.setitem(METHODS, method.name, replace(method, choose=record))
    return partial(select, method=method.name, problem=plain.Centre()), choices


def results_by_seed(name, points, size):
    """The distinct selections that six seeds give."""
    known = METHODS[name].options.model_fields
    options = {key: value for key, value in LITTLE_EFFORT.items() if key in known}
    selections = (
        select(points, size, name, seed=seed, problem=plain.Centre(), **options)
        for seed in range(6)
    )
    return {(tuple(each.indices), tuple(each.probabilities)) for each in selections}


def assert_valid(selection, count, size, mode):
    indices, p = selection.indices, selection.probabilities
    assert len(indices) == len(p) == len(selection.labels) == size
    assert (np.diff(indices) > 0).all()
    assert 0 <= indices[0] <= indices[-1] < count
    assert (p > 0).all()
    assert p.sum() == pytest.approx(1, abs=1e-12)
    least, greatest = plain.limits(mode, size)
    assert least - 1e-12 <= p.min() <= p.max() <= greatest + 1e-12


def assert_same(first, second):
    np.testing.assert_array_equal(first.indices, second.indices)
    np.testing.assert_allclose(first.probabilities, second.probabilities, rtol=1e-9)


@pytest.mark.parametrize("mode", MODES)
@settings(max_examples=12)
@given(data=st.data())
def test_any_small_table_gives_a_valid_selection(choose, mode, data):
    count, width = data.draw(st.integers(1, 9)), data.draw(st.integers(1, 3))
    points = data.draw(arrays(float, (count, width), elements=st.sampled_from([-3, 0, 1, 2.5, 40])))
    weights = data.draw(arrays(float, count, elements=st.sampled_from([0.01, 1, 1, 30])))
    size = data.draw(st.integers(1, count))
    chosen = choose(points, size, probabilities=mode, weights=weights, standardize=False)
    assert_valid(chosen, count, size, mode)


@pytest.mark.parametrize("mode", MODES)
def test_an_outlier_does_not_break_the_limits(choose, mode):
    points, _ = plain.sample(14, 2)
    points[3] = 25
    assert_valid(choose(points, 4, probabilities=mode), 14, 4, mode)


def test_a_seed_repeats_its_result_and_the_data_are_untouched(choose):
    points, _ = plain.sample(12, 2)
    points.flags.writeable = False
    assert_same(choose(points, 3, seed=7), choose(points.copy(), 3, seed=7))


@pytest.mark.parametrize("name", [name for name in METHODS if METHODS[name].seeded])
def test_a_seeded_method_depends_on_the_seed(name):
    results = results_by_seed(name, plain.sample(150, 6)[0], 20)
    assert len({indices for indices, _ in results}) > 1


@pytest.mark.parametrize("name", [name for name in METHODS if not METHODS[name].seeded])
def test_an_unseeded_method_ignores_the_seed(name):
    twins = np.repeat(plain.sample(6, 2)[0], 2, axis=0)  # even an exact method has ties to break
    assert len(results_by_seed(name, twins, 3)) == 1


def test_labels_are_in_step_with_positions(choose):
    table = pd.DataFrame(plain.sample(8, 2)[0], index=list("hgfedcba"))
    chosen = choose(table, 3)
    assert chosen.labels == list(table.index[chosen.indices])


@pytest.mark.parametrize(
    ("mode", "weights"),
    [("free", [1, 1, 2, 60]), ("bounded", [1, 1, 2, 4]), ("equal", [1, 1, 1, 1])],
)
def test_all_rows_keep_weights_within_the_limits_without_a_search(watched, mode, weights):
    choose, choices = watched
    chosen = choose([[0], [1], [5], [6]], 4, probabilities=mode, weights=weights)
    assert not choices
    assert chosen.indices.tolist() == chosen.labels == [0, 1, 2, 3]
    assert chosen.probabilities.tolist() == [weight / sum(weights) for weight in weights]


@pytest.mark.parametrize("mode", ["bounded", "equal"])
def test_the_method_itself_chooses_all_rows_if_their_weights_break_the_limits(watched, mode):
    choose, choices = watched
    chosen = choose([[0], [1], [5], [6]], 4, probabilities=mode, weights=[1, 1, 2, 60])
    (own,) = choices  # before the pipeline imposes the limits on it
    assert sorted(own.indices) == [0, 1, 2, 3]
    assert own.probabilities == pytest.approx(chosen.probabilities[own.indices])
    assert_valid(chosen, 4, 4, mode)


@pytest.mark.parametrize("size", [5, 0, -1, 2.5, True, None])
def test_an_impossible_size_is_named_with_the_row_count(choose, size):
    with pytest.raises(InputError, match=rf"size is {size}, but the data have 4 rows"):
        choose([[0], [1], [5], [6]], size)


@pytest.mark.parametrize("mode", MODES)
def test_a_chosen_twin_counts_for_itself(choose, mode):
    assert_valid(choose([[1], [1], [1], [1], [9]], 3, probabilities=mode), 5, 3, mode)


def test_a_constant_column_changes_nothing(choose):
    table = pd.DataFrame({"a": [1, 2, 4, 8, 16], "b": 7})
    assert_same(choose(table, 2), choose(table[["a"]], 2))


def test_a_column_of_weight_zero_changes_nothing(choose):
    table = pd.DataFrame(plain.sample(9, 3)[0], columns=list("zam"))
    assert_same(choose(table, 3, column_weights={"a": 0}), choose(table[["z", "m"]], 3))


def test_standardising_undoes_units(choose):
    points, _ = plain.sample(11, 2)
    rescaled = choose(points * [1024, 1 / 64], 3, standardize=True)
    assert_same(rescaled, choose(points, 3, standardize=True))


@pytest.mark.parametrize("scale", [2.0**-600, 2.0**600])
def test_extreme_magnitudes_change_nothing(choose, scale):
    points, _ = plain.sample(10, 2)
    assert_same(choose(points * scale, 3), choose(points, 3))


def test_weights_are_normalised_and_weightless_rows_never_chosen(choose):
    points, _ = plain.sample(8, 2)
    weights = np.array([2, 0, 1, 0, 1, 0, 4, 0])
    chosen = choose(points, 3, weights=weights)
    assert set(chosen.indices) <= {0, 2, 4, 6}
    assert_same(chosen, choose(points, 3, weights=weights * 0.125))


def test_an_unknown_option_is_refused_with_a_suggestion(choose):
    with pytest.raises(InputError, match='Did you mean "max_ratio"'):
        choose([[0], [1]], 1, max_ration=2)
