"""What a job asks of the node that runs it. None of it is part of an id."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, Field, field_validator

from methods.errors import InputError, validated

RESOURCES = "resources"
"""The key of these in a method's table and in a problem's."""

_Amount = Annotated[float, Field(gt=0, strict=True)]


class Resources(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """The needs of each job that selects with a method, or that solves a problem."""

    cpus: int = Field(1, ge=1, strict=True, description="Whole CPUs.")
    memory: _Amount | None = Field(None, description="Memory in GB.")
    custom: dict[str, _Amount] = Field(
        default_factory=dict, description="Amounts of the cluster's own resources, by name."
    )

    @field_validator("custom")
    @classmethod
    def _as_ray_takes_them(cls, custom: dict[str, float]) -> dict[str, float]:
        for name, amount in custom.items():
            if name in ("", "CPU", "memory", "object_store_memory"):
                raise ValueError(f'"{name}" is no custom resource; write cpus or memory beside it')
            if amount < 1e-4 or (amount > 1 and amount % 1):
                raise ValueError(f"{name} must be a whole number, or a share from 0.0001 to 1")
        return custom

    def __hash__(self) -> int:
        return hash((self.cpus, self.memory, frozenset(self.custom.items())))


def take_resources(table: dict[str, Any], where: str, *, is_users: bool) -> Resources:
    """Take the resources out of a method's or a problem's table, and check them.

    The user's own code keeps an option of this name, unless it is a table with one of their fields.
    """
    given = table.get(RESOURCES)
    is_meant = isinstance(given, Mapping) and given.keys() & Resources.model_fields
    if RESOURCES not in table or (is_users and not is_meant):
        return Resources()
    if not isinstance(given, Mapping):
        raise InputError(
            f"{where}: write {RESOURCES} as a table, such as {{ cpus = 2, memory = 8 }}."
        )
    return validated(Resources, table.pop(RESOURCES), f"{where}, {RESOURCES}")
