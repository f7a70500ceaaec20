"""What an export must know beyond the selection and the data."""

from dataclasses import dataclass

from methods import InputError


@dataclass(frozen=True)
class ExportSettings:
    seed: int = 0
    """Of the shuffle that pairs the seasons' periods into scenarios."""
    investment_periods: int | None = None
    """How many the EMPIRE model has."""
    region: str = "REG1"
    """For TIMES, where the columns' names give none."""

    def __post_init__(self) -> None:
        if self.seed < 0:
            raise InputError(f"--seed must be 0 or more, not {self.seed}.")
        if self.investment_periods is not None and self.investment_periods < 1:
            raise InputError(
                f"--investment-periods must be 1 or more, not {self.investment_periods}."
            )
        if not self.region.strip():
            raise InputError("--region must not be empty.")
