"""Trees and lattices as versioned JSON, which is checked when it is read."""

from collections.abc import Hashable
from datetime import datetime
from numbers import Integral
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from methods.conditional.lattice import Lattice
from methods.conditional.tree import Kind, Tree
from methods.errors import InputError

_TOLERANCE = 1e-9
_Probability = Annotated[float, Field(ge=0, le=1 + _TOLERANCE)]
_Position = Annotated[int, Field(ge=-1, lt=2**63)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)


class _Node(_Strict):
    label: str | int | None
    index: _Position
    values: list[list[float]] = Field(min_length=1)


class _TreeNode(_Node):
    parent: _Position
    probability: _Probability


class _Saved(_Strict):
    format: Literal[1]
    type: str
    kind: str
    columns: list[str] = Field(min_length=1)
    scales: list[Annotated[float, Field(ge=0)]]
    step_hours: float = Field(gt=0)
    times: list[datetime] | None
    dated: bool
    """Whether the labels are times in ISO form, and not text that may look like them."""


class _SavedTree(_Saved):
    type: Literal["tree"]
    kind: Kind
    nodes: list[_TreeNode] = Field(min_length=1)


class _SavedLattice(_Saved):
    type: Literal["lattice"]
    kind: Literal["real"]
    transitions: list[list[list[_Probability]]]
    nodes: list[_Node] = Field(min_length=1)


_Model = TypeVar("_Model", _SavedTree, _SavedLattice)


def tree_json(tree: Tree) -> str:
    fields = _fields_to_save(tree)
    links = zip(fields["nodes"], tree.parents.tolist(), tree.probabilities.tolist(), strict=True)
    fields["nodes"] = [node | {"parent": parent, "probability": p} for node, parent, p in links]
    return _SavedTree(**fields, type="tree", kind=tree.kind).model_dump_json()


def lattice_json(lattice: Lattice) -> str:
    transitions = [each.tolist() for each in lattice.transitions]
    fields = _fields_to_save(lattice)
    return _SavedLattice(
        **fields, type="lattice", kind="real", transitions=transitions
    ).model_dump_json()


def _fields_to_save(graph: Tree | Lattice) -> dict[str, Any]:
    kinds = {isinstance(each, datetime) for each in graph.labels if each is not None}
    nodes = zip(graph.labels, graph.indices.tolist(), graph.values.tolist(), strict=True)
    return {
        "format": 1,
        "columns": list(graph.columns),
        "scales": graph.scales.tolist(),
        "step_hours": float(graph.step_hours),
        "times": None if graph.times is None else list(graph.times),
        "dated": kinds == {True},
        "nodes": [{"label": _plain(label), "index": i, "values": v} for label, i, v in nodes],
    }


def _plain(label: Hashable) -> str | int | None:
    if isinstance(label, datetime):
        return label.isoformat()
    return None if label is None else int(label) if isinstance(label, Integral) else str(label)


def read_tree(text: str | bytes) -> Tree:
    saved = _parsed(_SavedTree, text, "tree")
    parents = np.array([node.parent for node in saved.nodes])
    probabilities = np.array([node.probability for node in saved.nodes])
    is_early = (parents >= 0) & (parents < np.arange(len(parents)))
    _need(parents[0] == -1 and is_early[1:].all(), "each node's parent must come before it")
    tree = Tree(
        **_read_fields(saved), parents=parents, probabilities=probabilities, kind=saved.kind
    )
    _need((np.diff(tree.stages) >= 0).all(), "the nodes must come stage by stage")
    _need(abs(probabilities[0] - 1) <= _TOLERANCE, "the root must have probability 1")
    inner = tree.stages < tree.stages[-1]
    _need(np.isin(np.flatnonzero(inner), parents).all(), "every path must reach the last stage")
    below = np.bincount(parents[1:], probabilities[1:], len(tree))
    for node in np.flatnonzero(inner & ~np.isclose(below, probabilities, _TOLERANCE, 1e-15))[:1]:
        _need(False, f"the probabilities of node {node}'s children must sum to its own")
    _check_times(tree)
    return tree


def read_lattice(text: str | bytes) -> Lattice:
    saved = _parsed(_SavedLattice, text, "lattice")
    before, count = 1, 1
    for stage, rows in enumerate(saved.transitions, 1):
        fits = len(rows) == before and len(set(map(len, rows))) == 1
        _need(fits, f"the transitions into stage {stage} must be {before} rows of one length")
        is_whole = all(abs(sum(row) - 1) <= _TOLERANCE for row in rows)
        _need(is_whole, f"each row of the transitions into stage {stage} must sum to 1")
        before, count = len(rows[0]), count + len(rows[0])
    _need(count == len(saved.nodes), f"the transitions are for {count} nodes, which must be listed")
    lattice = Lattice(**_read_fields(saved), transitions=list(map(np.array, saved.transitions)))
    _check_times(lattice)
    return lattice


def _parsed(model: type[_Model], text: str | bytes, what: str) -> _Model:
    try:
        return model.model_validate_json(text)
    except ValidationError as error:
        # Another format or type explains all other faults.
        first = min(error.errors(), key=lambda each: each["loc"] not in (("format",), ("type",)))
        where = "".join(f"{'.'.join(map(str, first['loc']))}: " for _ in first["loc"][:1])
        raise InputError(f"this is no saved {what} of format 1: {where}{first['msg']}.") from None


def _read_fields(saved: _SavedTree | _SavedLattice) -> dict[str, Any]:
    width, steps = len(saved.columns), len(saved.nodes[0].values)
    _need(len(set(saved.columns)) == width, "the columns must have different names")
    _need(len(saved.scales) == width, "each column must have one scale")
    for number, node in enumerate(saved.nodes):
        fits = len(node.values) == steps and set(map(len, node.values)) == {width}
        _need(fits, f"node {number} must have {steps} × {width} values")
    labels: list[Any] = [node.label for node in saved.nodes]
    try:
        if saved.dated:
            labels = [x if x is None else pd.Timestamp.fromisoformat(str(x)) for x in labels]
        zoned = any(time.tzinfo for time in saved.times or ())
        times = None if saved.times is None else pd.to_datetime(saved.times, utc=zoned)
    except ValueError as error:
        raise InputError(f"the saved file has a time that cannot be read: {error}.") from None
    return {
        "values": np.array([node.values for node in saved.nodes]),
        "labels": labels,
        "indices": np.array([node.index for node in saved.nodes]),
        "columns": tuple(saved.columns),
        "scales": np.array(saved.scales),
        "times": times,
        "step_hours": saved.step_hours,
    }


def _check_times(graph: Tree | Lattice) -> None:
    fits = graph.times is None or len(graph.times) == graph.stages[-1] + 1
    _need(fits, "each stage must have one time")


def _need(holds: Any, rule: str) -> None:
    if not holds:
        raise InputError(f"the saved file does not fit together: {rule}.")
