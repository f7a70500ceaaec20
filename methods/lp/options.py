"""The options of a solve by decomposition. Nothing here loads NumPy, so that --help is quick."""

from pydantic import BaseModel, Field


class SolveOptions(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """When a solve may stop, and how it is spread."""

    gap: float = Field(
        1e-3,
        ge=0,
        lt=1,
        title="SHARE",
        description="Stop once the cost is proved to be within this share of the optimum.",
    )
    time_limit: float | None = Field(
        None,
        gt=0,
        title="SECONDS",
        description="The seconds after which the rounds end with the best solution so far.",
    )
    workers: int = Field(
        1, ge=1, description="How many processes solve the blocks. The result is the same."
    )
    decompose: bool | None = Field(
        None, description="Whether to decompose. Unset, a model is solved whole if that is quicker."
    )
