"""Call a user's `build`, and find the first stage and the outcomes in the model that it gives."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

from evaluation.models.declarations import (
    Declared,
    ScenarioModel,
    StageModel,
    member_name,
)
from methods import InputError, Rows
from methods.errors import unknown

STEADY = pyo.SortComponents.ORDERED_INDICES
"""Sorts unordered index sets, such as a pandas Index, whose order differs between processes."""

_UNDERSTOOD = {
    "Block",
    "BuildAction",
    "BuildCheck",
    "Constraint",
    "Expression",
    "Objective",
    "Param",
    "RangeSet",
    "Set",
    "SetOf",
    "Suffix",
    "Var",
}


@dataclass(frozen=True)
class Built:
    """A Pyomo model, with its first-stage variables and each scenario's outcome."""

    model: Any
    first: list[Any]
    outcomes: list[Any]
    sign: int
    """1 if the outcomes are maximised, and −1 if they are minimised."""
    titles: tuple[str, ...] = ()
    """What `first` are called, if not by their own names."""
    probability: float | None = None
    """The scenario's own probability, if it is an mpi-sppy model that states one."""


def call_build(declared: Declared, parameters: Mapping[str, Any], scenarios: Rows) -> Any:
    """Return what `build` makes of `scenarios`. A `ScenarioModel` takes just one."""
    with LoggingIntercept(module="pyomo.core", level=logging.ERROR):  # it logs what it then raises
        return declared.build(*_arguments(declared, scenarios), **parameters)


def find_stages(declared: Declared, model: Any, count: int) -> Built:
    """Check a Pyomo model of `count` scenarios, and find its first stage and its outcomes."""
    _check_components(model)
    if isinstance(declared, ScenarioModel):
        return _one_scenario(declared, model)
    if any(True for _ in model.component_objects(pyo.Objective, active=True)):
        raise InputError(f'leave the objective out: it is made from "{declared.outcome}".')
    first = _variables(model, declared.first_stage)
    outcome = find_part(model, declared.outcome, pyo.Expression, pyo.Var)
    if not outcome.is_indexed() or set(outcome) != set(range(count)):
        raise InputError(
            f'"{declared.outcome}" must be indexed by scenarios.index, and only by it.'
        )
    outcomes = [outcome[s] for s in range(count)]
    return Built(model, first, outcomes, 1 if declared.sense == "max" else -1)


def _arguments(declared: Declared, scenarios: Rows) -> tuple[Any, ...]:
    """Return `scenarios` in the form in which the user's `build` takes them."""
    if not isinstance(declared, ScenarioModel):
        return scenarios.frame(range(len(scenarios))), scenarios.weights.copy()
    values, columns, label = scenarios.values[0], list(scenarios.columns), scenarios.labels[0]
    row: pd.Series | pd.DataFrame
    if scenarios.has_periods:
        row = pd.DataFrame(values, columns=columns, copy=True)
        row.attrs["label"] = label
    else:
        row = pd.Series(values, columns, name=label, copy=True)
    if isinstance(declared, StageModel) and scenarios.times is not None:
        row.attrs["time"] = scenarios.times[0]
    return (row,)


def find_part(model: Any, name: str, *kinds: type) -> Any:
    """Return the component or single member of this `name`, which must be of one of the `kinds`."""
    part = model.find_component(name)
    if getattr(part, "ctype", None) not in kinds:
        raise unknown(
            kinds[0].__name__, name, [each.name for each in model.component_objects(kinds)]
        )
    return part


def members_of(part: Any) -> list[Any]:
    """Return the members of an indexed component, or else the part itself."""
    return list(part.values(STEADY)) if part.is_indexed() else [part]


def _one_scenario(declared: ScenarioModel, model: Any) -> Built:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        whose = "stage's own" if isinstance(declared, StageModel) else "scenario's whole"
        raise InputError(
            f"the model must have one active objective, the {whose} profit or cost, but has "
            f"{len(objectives)}."
        )
    sign = -1 if objectives[0].is_minimizing() else 1
    if isinstance(declared, StageModel):
        incoming, outgoing = _states(declared, model)
        ends = [*incoming.values(), *(outgoing[name] for name in incoming)]
        return Built(model, ends, objectives, sign, 2 * tuple(incoming))
    names = declared.first_stage
    first = _root_variables(model) if names is None else _variables(model, names)
    own = getattr(model, "_mpisppy_probability", None)  # a number, a Param, or "uniform"
    probability = None if own is None or isinstance(own, str) else float(pyo.value(own))
    return Built(model, first, objectives, sign, probability=probability)


def _states(declared: StageModel, model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the incoming and the outgoing variable of each member of the states."""
    incoming: dict[str, Any] = {}
    outgoing: dict[str, Any] = {}
    for name, state in declared.states.items():
        parts = [find_part(model, each, pyo.Var) for each in (state.incoming, state.outgoing)]
        before, after = (dict(p.items(STEADY)) if p.is_indexed() else {None: p} for p in parts)
        if before.keys() != after.keys() or not before:
            raise InputError(
                f'{state.incoming} and {state.outgoing} hold the state "{name}", so they must have '
                "the same index, and not an empty one."
            )
        incoming |= {member_name(name, index): each for index, each in before.items()}
        outgoing |= {member_name(name, index): each for index, each in after.items()}
    holders: dict[int, str] = {}
    for name, each in incoming.items():
        if each.fixed:
            raise InputError(
                f'{each.name} is fixed, but must be free to take the incoming state "{name}". '
                "Give its first value as the State's `initial`."
            )
        if (other := holders.setdefault(id(each), name)) != name:
            raise InputError(f'{each.name} is the incoming variable of "{other}" and of "{name}".')
    return incoming, outgoing


def _root_variables(model: Any) -> list[Any]:
    nodes = getattr(model, "_mpisppy_node_list", None)
    if not nodes:
        raise InputError(
            "name the variables that are decided before the scenario is known, as in "
            'ScenarioModel(build, first_stage=["open"]). The model has no root node of mpi-sppy.'
        )
    if len(nodes) > 1:
        raise InputError(f"the model's tree has {len(nodes) + 1} stages, but only two are taken.")
    shared = [*nodes[0].nonant_vardata_list, *getattr(nodes[0], "nonant_ef_suppl_vardata_list", ())]
    return list({id(each): each for each in shared}.values())


def _variables(model: Any, names: tuple[str, ...]) -> list[Any]:
    return list({id(each): each for name in names for each in _named(model, name)}.values())


def _named(model: Any, name: str) -> Iterator[Any]:
    if not isinstance(name, str):
        raise InputError(f'`first_stage` takes names, such as "open", not a {type(name).__name__}.')
    parts = list(pyo.ComponentUID(name).list_components(model)) if "*" in name else []
    if not parts or any(each.ctype not in (pyo.Var, pyo.Block) for each in parts):
        parts = [find_part(model, name, pyo.Var, pyo.Block)]
    for member in (each for part in parts for each in members_of(part)):
        if member.ctype is pyo.Block:
            yield from member.component_data_objects(pyo.Var, sort=STEADY)
        else:
            yield member


def _check_components(model: Any) -> None:
    if not isinstance(model, pyo.ConcreteModel):
        raise InputError(
            f"build must return a pyomo ConcreteModel, not {type(model).__name__}. That of a "
            "ScenarioModel may also return a linopy Model, or the path of an MPS or LP file."
        )
    for kind in model.collect_ctypes(active=True):
        if kind.__name__ not in _UNDERSTOOD:
            for part in model.component_objects(kind, active=True):
                raise InputError(
                    f"{part.name} is a {kind.__name__}, which cannot be put as matrices. Write it "
                    "with binary variables and linear constraints, or use the Problem protocol."
                )
    for suffix in model.component_objects(pyo.Suffix, active=True):
        if suffix.local_name == "sosno" and len(suffix):
            raise InputError(
                f"the Suffix {suffix.name} declares special ordered sets, which cannot be put as "
                "matrices. Write them with binary variables."
            )
