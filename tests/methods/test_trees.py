"""The nested distance, and trees and lattices as JSON."""

import json
from dataclasses import fields, replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from methods import InputError, Lattice, Tree
from tests.methods.trees import random_lattice, random_tree

_HEAD = """"format": 1, "columns": ["inflow"], "scales": [2.0], "step_hours": 24.0,
"times": ["2020-01-01T00:00:00", "2020-01-02T00:00:00"], "dated": true"""
TREE = f"""{{{_HEAD}, "type": "tree", "kind": "shifted", "nodes": [
{{"label": "2020-01-01T00:00:00", "index": -1, "values": [[4.0]], "parent": -1, "probability": 1}},
{{"label": "2011-01-05T00:00:00", "index": 4, "values": [[1.0]], "parent": 0, "probability": 0.25}},
{{"label": "2011-01-09T00:00:00", "index": 8, "values": [[6.5]], "parent": 0, "probability": 0.75}}
]}}"""
LATTICE = f"""{{{_HEAD}, "type": "lattice", "kind": "real", "transitions": [[[0.25, 0.75]]],
"nodes": [{{"label": "2020-01-01T00:00:00", "index": -1, "values": [[4.0]]}},
{{"label": "2011-01-05T00:00:00", "index": 4, "values": [[1.0]]}},
{{"label": "2011-01-09T00:00:00", "index": 8, "values": [[6.5]]}}]}}"""


def by_one_program(a, b):
    """The definition: a transport between leaves that keeps both trees' conditional laws."""
    ours, theirs = (np.insert(tree.paths, 0, 0, axis=1) for tree in (a, b))
    apart = (a.values[a.paths][:, None] - b.values[b.paths][None]) / a.scales
    costs = np.sqrt((apart**2).sum(axis=(3, 4))).sum(axis=2)
    rows = [np.ones(costs.shape)]
    for t in range(ours.shape[1] - 1):
        for m, n in product(set(ours[:, t]), set(theirs[:, t])):
            both = np.outer(ours[:, t] == m, theirs[:, t] == n)
            for child in np.flatnonzero(a.parents == m):
                rows.append(both * ((ours[:, t + 1] == child)[:, None] - a.conditional[child]))
            for child in np.flatnonzero(b.parents == n):
                rows.append(both * ((theirs[:, t + 1] == child)[None] - b.conditional[child]))
    equations = np.reshape(rows, (len(rows), -1))
    return linprog(costs.ravel(), A_eq=equations, b_eq=np.eye(len(rows))[0]).fun


@pytest.mark.parametrize("shape", [(3, 3, 2), (6, 1, 1), (1, 2, 3)])
def test_the_nested_distance_is_that_of_one_program_over_all_leaves(shape, monkeypatch):
    for seed in range(8):
        a, b = (
            random_tree(seed, (3, 2, 3), 2, ("x", "y")),
            random_tree(99 - seed, shape, 2, ("x", "y")),
        )
        monkeypatch.setattr("methods.distances.nested._MOST_PAIRS", 5 if seed % 2 else 10**6)
        expected = by_one_program(a, b)
        assert [a.nested_distance(b), b.nested_distance(a)] == pytest.approx([expected] * 2)
        assert a.nested_distance(a) == pytest.approx(0, abs=1e-9)


def test_the_same_paths_are_apart_if_one_tree_knows_its_future_sooner():
    def tree(parents, probabilities, values):
        blank = Tree.path(np.reshape(values, (-1, 1, 1)), [None] * len(values), ("x",))
        return replace(blank, parents=np.array(parents), probabilities=np.array(probabilities))

    late = tree([-1, 0, 1, 1], [1, 1, 0.5, 0.5], [0, 2, 1, 3])
    fan = tree([-1, 0, 0, 1, 2], [1, 0.5, 0.5, 0.5, 0.5], [0, 2, 2, 1, 3])
    assert late.nested_distance(fan) == pytest.approx(1)  # half the time, 1 meets 3
    unlikely = tree([-1, 0, 0, 1, 2], [1, 1, 0, 1, 0], [0, 2, 9, 1, 9])
    assert unlikely.nested_distance(fan) == pytest.approx(1)


@pytest.mark.parametrize(
    ("other", "cause"),
    [(((2, 2),), "horizon"), (((2,), 3), "steps"), (((2,), 1, ("x",)), "columns")],
)
def test_unlike_trees_have_no_distance(other, cause):
    with pytest.raises(InputError, match=cause):
        random_tree(0, (2,)).nested_distance(random_tree(0, *other))


@pytest.mark.parametrize(("kind", "text"), [(Tree, TREE), (Lattice, LATTICE)])
def test_format_1_opens_whole_and_is_saved_as_format_2(kind, text):
    graph = kind.from_json(text)
    assert graph.probabilities.tolist() == [1, 0.25, 0.75]
    assert graph.values.ravel().tolist() == [4, 1, 6.5]
    assert graph.labels[1] == pd.Timestamp("2011-01-05")
    assert json.loads(graph.to_json()) == json.loads(text) | {
        "format": 2,
        "zone": None,
        "zoned_steps": None,
    }


@pytest.mark.parametrize("make", [random_tree, random_lattice])
@pytest.mark.parametrize(
    "label",
    [str, lambda time: time, lambda time: time.day, lambda time: time.tz_localize("Europe/Oslo")],
)
def test_saving_loses_nothing(make, label):
    graph = make(1, (3, 2, 2), 2, ("=x", "ÿ"))
    graph = replace(graph, labels=[None, *map(label, graph.labels[1:])])
    again = type(graph).from_json(graph.to_json())
    for field in fields(graph):
        ours, theirs = getattr(graph, field.name), getattr(again, field.name)
        np.testing.assert_equal(*([list(x) if np.iterable(x) else x] for x in (ours, theirs)))


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (TREE, '"format": 1', '"format": 3, "new": 0', "format 1 or 2: format"),
        (TREE, '"tree"', '"lattice"', "no saved tree of format 1 or 2: type"),
        (TREE, "]}", "", "Invalid JSON"),
        (TREE, "0.75", "0.7", "node 0's children"),
        (TREE, "0.25", "-0.25", "nodes.1.probability"),
        (TREE, '"parent": 0, "probability": 0.25', '"parent": 2, "probability": 0.25', "before it"),
        (TREE, "[[6.5]]", "[[6.5, 1]]", "node 2 must have 1 × 1"),
        (TREE, "6.5", "NaN", "finite"),
        (TREE, "[2.0]", "[]", "one scale"),
        (TREE, "2011-01-05T00:00:00", "May", "cannot be read"),
        (TREE, ', "2020-01-02T00:00:00"', "", "one time"),
        (LATTICE, "0.75", "0.7", "sum to 1"),
        (LATTICE, "0.75", "0.5, 0.25", "for 4 nodes"),
        (LATTICE, "0.75]", "0.75], [0.5, 0.5]", "1 rows"),
    ],
    ids=lambda value: value[:12],
)
def test_a_damaged_file_is_refused_with_the_cause(text, old, new, cause):
    with pytest.raises(InputError, match=cause):
        (Tree if text is TREE else Lattice).from_json(text.replace(old, new))
