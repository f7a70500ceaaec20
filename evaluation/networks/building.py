"""Copy a PyPSA network, and have PyPSA build its model."""

import copy
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from methods import InputError

ExtraFunctionality = Callable[[Any, Any], object]
MODEL_OPTIONS = (
    "transmission_losses",
    "linearized_unit_commitment",
    "committable_big_m",
    "meshed_thresholds",
    "piecewise_options",
    "cycle_basis_method",
    "model_kwargs",
)
"""The keywords of PyPSA's `optimize` that shape the model, and not its solve."""
IN_USERS_FUNCTION = ContextVar("in_users_function", default=False)
"""Set within `call_functions`, whose caller links the storage itself where that is needed."""


def import_pypsa() -> Any:
    """Return the `pypsa` module, or say how to install it."""
    try:
        import pypsa
    except ImportError as error:
        raise InputError(
            f'networks need PyPSA ({error}). Install it: pip install "scenario-select[pypsa]"'
        ) from None
    return pypsa


@contextmanager
def quietly() -> Iterator[None]:
    """Keep PyPSA from logging, from warning of its own future, and from asking for updates."""
    pypsa, before = import_pypsa(), logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with (
            pypsa.option_context("general.allow_network_requests", False),
            warnings.catch_warnings(action="ignore", category=FutureWarning),
        ):
            yield
    finally:
        logging.disable(before)


def copy_inputs(network: Any) -> Any:
    """Return a copy of a network without its model and its results."""
    if not isinstance(network, import_pypsa().Network):
        raise InputError(f"give a pypsa.Network or its path, not a {type(network).__name__}.")
    model = vars(network).get("_model")  # which holds a solver that cannot be copied
    with quietly():
        network = copy.deepcopy(network, {id(model): None})
    for component in network.components:
        attributes = component.defaults
        outputs = attributes.index[attributes["status"].str.startswith("Output")]
        for name, table in component.dynamic.items():
            # PyPSA also writes results that its list of attributes does not have.
            is_variable = model is not None and f"{component.name}-{name}" in model.variables
            is_unlisted = is_variable or name == "loss" or name.startswith("mu_")
            if table.shape[1] and (
                name in outputs or (is_unlisted and name not in attributes.index)
            ):
                component.dynamic[name] = table.iloc[:, :0]
        for name in outputs[outputs.str.endswith("_opt")].intersection(component.static.columns):
            component.static[name] = attributes.loc[name, "default"]
    vars(network).update(_objective=None, _objective_constant=None)
    return network


def build_model(
    network: Any, options: Mapping[str, Any], functions: Sequence[ExtraFunctionality]
) -> None:
    """Build `network.model` as PyPSA's `optimize` would, with some of the `MODEL_OPTIONS`."""
    keywords = dict(options)
    keywords |= keywords.pop("model_kwargs", None) or {}
    with quietly():
        try:
            network.consistency_check(strict=["unknown_buses"])
            network.optimize.create_model(
                include_objective_constant=False, consistency_check=False, **keywords
            )
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"PyPSA cannot build the network's model: {error}") from None
        call_functions(network, functions)


def call_functions(network: Any, functions: Sequence[ExtraFunctionality]) -> None:
    """Let the user's functions add to the network's model."""
    token = IN_USERS_FUNCTION.set(True)
    try:
        for function in functions:
            function(network, network.snapshots)
    finally:
        IN_USERS_FUNCTION.reset(token)
