"""Keep a reduced network with storage from being solved without its linking.

PyPSA alone carries each level into the next chosen period, however far away that lies, and calls
the result optimal. So the network gets two global constraints that contradict each other. They are
saved with it, their names give the remedy, and the linking takes them out of the model.
"""

from typing import Any

_NAME = "storage is not linked: solve with link_storage"
_LIMITS = {f"{_NAME} (1)": ("<=", -1.0), f"{_NAME} (2)": (">=", 1.0)}


def has_storage(network: Any) -> bool:
    return bool(len(network.c.stores.active_assets) or len(network.c.storage_units.active_assets))


def add_guard(network: Any) -> None:
    """Make a network infeasible if it has storage, by limits on one carrier's generation."""
    if not has_storage(network):
        return
    if not len(network.c.generators.active_assets):
        network.add("Generator", _NAME, bus=network.c.buses.static.index[0])
    static, active = network.c.generators.static, network.c.generators.active_assets
    if (static.loc[active, "carrier"] == "").all():  # which a CSV file would not bring back
        static.loc[active[0], "carrier"] = _NAME
    carrier = next(filter(None, static.loc[active, "carrier"]))
    for name, (sense, constant) in _LIMITS.items():
        limit = {"carrier_attribute": carrier, "sense": sense, "constant": constant}
        network.add("GlobalConstraint", name, type="operational_limit", **limit)


def remove_guard(network: Any) -> None:
    """Undo `add_guard`."""
    constraints, generators = network.c.global_constraints.static, network.c.generators.static
    constraints.drop(list(_LIMITS), errors="ignore", inplace=True)
    generators.loc[generators["carrier"] == _NAME, "carrier"] = ""


def lift_guard(model: Any) -> None:
    """Take the guard out of a network's model, and leave it in the network."""
    for name in _LIMITS:
        if f"GlobalConstraint-{name}" in model.constraints:
            model.remove_constraints(f"GlobalConstraint-{name}")
