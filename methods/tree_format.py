"""The JSON format of trees and lattices, and the checks that a file fits together."""

from collections.abc import Hashable
from datetime import datetime
from numbers import Integral
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from methods.arrays import Indices
from methods.data.calendar import Zone, in_zone, zone_of
from methods.errors import InputError
from methods.upgrades import upgraded_graph

Kind = Literal["real", "shifted", "mean"]

_TOLERANCE = 1e-9
_Probability = Annotated[float, Field(ge=0, le=1 + _TOLERANCE)]
_Position = Annotated[int, Field(ge=-1, lt=2**63)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True, defer_build=True)


class _Node(_Strict):
    label: str | int | None
    index: _Position
    values: list[list[float]] = Field(min_length=1)


class _TreeNode(_Node):
    parent: _Position
    probability: _Probability


class _Saved(_Strict):
    format: Literal[2]
    type: str
    kind: str
    columns: list[str] = Field(min_length=1)
    scales: list[Annotated[float, Field(ge=0)]]
    step_hours: float = Field(gt=0)
    times: list[datetime] | None
    zone: Zone | None
    zoned_steps: list[tuple[AwareDatetime, _Position]] | None
    dated: bool
    """Whether the labels are times in ISO form, and not text that may look like them."""

    @classmethod
    def _parsed(cls, text: str | bytes, what: str) -> Self:
        try:
            return cls.model_validate_json(upgraded_graph(text))
        except ValidationError as error:
            # Another format or type explains all other faults.
            first = min(error.errors(), key=lambda e: e["loc"] not in (("format",), ("type",)))
            where = "".join(f"{'.'.join(map(str, first['loc']))}: " for _ in first["loc"][:1])
            raise InputError(
                f"this is no saved {what} of format 1 or 2: {where}{first['msg']}."
            ) from None

    def _graph_fields(self, nodes: list[Any], stages: int) -> dict[str, Any]:
        """The checked fields of a `ScenarioGraph` that has so many `stages` after its root."""
        width, steps = len(self.columns), len(nodes[0].values)
        _need(len(set(self.columns)) == width, "the columns must have different names")
        _need(len(self.scales) == width, "each column must have one scale")
        for number, node in enumerate(nodes):
            fits = len(node.values) == steps and set(map(len, node.values)) == {width}
            _need(fits, f"node {number} must have {steps} × {width} values")
        _need(self.times is None or len(self.times) == stages + 1, "each stage must have one time")
        labels: list[Any] = [node.label for node in nodes]
        times = zoned_steps = None
        try:
            if self.dated:
                labels = [x if x is None else pd.Timestamp.fromisoformat(str(x)) for x in labels]
            if self.times is not None:
                zone = self.zone or ("UTC" if any(time.tzinfo for time in self.times) else None)
                times = in_zone(self.times, zone) if zone else pd.to_datetime(self.times)
        except ValueError as error:
            raise InputError(f"the saved file has a time that cannot be read: {error}.") from None
        if self.zoned_steps is not None:
            slots = np.array([slot for _, slot in self.zoned_steps], dtype=np.int64)
            own = slots // steps
            fits = bool((np.diff(own) >= 0).all()) and set(own.tolist()) == set(range(stages + 1))
            _need(fits and self.zone, "the zoned steps must have a zone, and come stage by stage")
            starts = in_zone([time for time, _ in self.zoned_steps], str(self.zone))
            zoned_steps = pd.Series(slots, starts)
        return {
            "values": np.array([node.values for node in nodes]),
            "labels": labels,
            "indices": np.array([node.index for node in nodes]),
            "columns": tuple(self.columns),
            "scales": np.array(self.scales),
            "times": times,
            "step_hours": self.step_hours,
            "zoned_steps": zoned_steps,
        }


class SavedTree(_Saved):
    """A `Tree` in a file."""

    type: Literal["tree"]
    kind: Kind
    nodes: list[_TreeNode] = Field(min_length=1)

    @classmethod
    def of(cls, tree: Any) -> Self:
        fields = _fields_to_save(tree)
        links = zip(
            fields["nodes"], tree.parents.tolist(), tree.probabilities.tolist(), strict=True
        )
        fields["nodes"] = [node | {"parent": parent, "probability": p} for node, parent, p in links]
        return cls(**fields, type="tree")

    @classmethod
    def read(cls, text: str | bytes) -> dict[str, Any]:
        """The checked fields of the `Tree` in `text`."""
        saved = cls._parsed(text, "tree")
        parents = np.array([node.parent for node in saved.nodes])
        shares = np.array([node.probability for node in saved.nodes])
        is_early = (parents >= 0) & (parents < np.arange(len(parents)))
        _need(parents[0] == -1 and is_early[1:].all(), "each node's parent must come before it")
        stages = node_stages(parents)
        _need((np.diff(stages) >= 0).all(), "the nodes must come stage by stage")
        _need(abs(shares[0] - 1) <= _TOLERANCE, "the root must have probability 1")
        inner = stages < stages[-1]
        _need(np.isin(np.flatnonzero(inner), parents).all(), "every path must reach the last stage")
        below = np.bincount(parents[1:], shares[1:], len(parents))
        for node in np.flatnonzero(inner & ~np.isclose(below, shares, _TOLERANCE, 1e-15))[:1]:
            _need(False, f"the probabilities of node {node}'s children must sum to its own")
        own = {"parents": parents, "probabilities": shares, "kind": saved.kind}
        return saved._graph_fields(saved.nodes, stages[-1]) | own


class SavedLattice(_Saved):
    """A `Lattice` in a file."""

    type: Literal["lattice"]
    kind: Literal["real"]
    transitions: list[list[list[_Probability]]]
    nodes: list[_Node] = Field(min_length=1)

    @classmethod
    def of(cls, lattice: Any) -> Self:
        transitions = [each.tolist() for each in lattice.transitions]
        return cls(**_fields_to_save(lattice), type="lattice", transitions=transitions)

    @classmethod
    def read(cls, text: str | bytes) -> dict[str, Any]:
        """The checked fields of the `Lattice` in `text`."""
        saved = cls._parsed(text, "lattice")
        before, count = 1, 1
        for stage, rows in enumerate(saved.transitions, 1):
            fits = len(rows) == before and len(set(map(len, rows))) == 1
            _need(fits, f"the transitions into stage {stage} must be {before} rows of one length")
            is_whole = all(abs(sum(row) - 1) <= _TOLERANCE for row in rows)
            _need(is_whole, f"each row of the transitions into stage {stage} must sum to 1")
            before, count = len(rows[0]), count + len(rows[0])
        listed = count == len(saved.nodes)
        _need(listed, f"the transitions are for {count} nodes, which must be listed")
        own = {"transitions": list(map(np.array, saved.transitions))}
        return saved._graph_fields(saved.nodes, len(saved.transitions)) | own


def node_stages(parents: Indices) -> Indices:
    """The stage of each node of a tree in which parents come before their children."""
    stages = [0] * len(parents)
    for node, parent in enumerate(parents[1:].tolist(), 1):
        stages[node] = stages[parent] + 1
    return np.array(stages)


def _fields_to_save(graph: Any) -> dict[str, Any]:
    kinds = {isinstance(each, datetime) for each in graph.labels if each is not None}
    nodes = zip(graph.labels, graph.indices.tolist(), graph.values.tolist(), strict=True)
    return {
        "format": 2,
        "kind": graph.kind,
        "columns": list(graph.columns),
        "scales": graph.scales.tolist(),
        "step_hours": float(graph.step_hours),
        "times": None if graph.times is None else list(graph.times),
        "zone": None if graph.times is None else zone_of(graph.times),
        "zoned_steps": None if graph.zoned_steps is None else list(graph.zoned_steps.items()),
        "dated": kinds == {True},
        "nodes": [{"label": _plain(label), "index": i, "values": v} for label, i, v in nodes],
    }


def _plain(label: Hashable) -> str | int | None:
    if isinstance(label, datetime):
        return label.isoformat()
    return None if label is None else int(label) if isinstance(label, Integral) else str(label)


def _need(holds: Any, rule: str) -> None:
    if not holds:
        raise InputError(f"the saved file does not fit together: {rule}.")
