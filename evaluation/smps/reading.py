"""Read an SMPS program as a table of scenarios and a model of one row."""

import math
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from evaluation.models.declarations import ScenarioModel
from evaluation.models.listed import TwoStageProgram
from evaluation.models.user_problem import instantiate
from evaluation.smps.core import Core
from evaluation.smps.files import find_files
from evaluation.smps.stoch import MOST_LISTED, USUAL_SAMPLE, Distribution
from methods import InputError
from methods.arrays import Vector
from methods.errors import is_whole, warn
from methods.user_files import expand_home


class Smps:
    """The SMPS program that the file at a path belongs to."""

    def __init__(self, path: Path) -> None:
        core, time, self._stoch = find_files(path)
        self._core = Core(core, time)
        self._distribution = Distribution(self._stoch, self._core)

    def model(self) -> ScenarioModel:
        """Return the model of one row, whichever rows are listed or drawn."""
        whole = self._distribution
        stated = whole.probabilities() if whole.count <= MOST_LISTED else {}
        return ScenarioModel(self._core.model(whole.entries, stated))

    def scenarios(self, sample: int | None, seed: int) -> tuple[pd.DataFrame, Vector, str]:
        """Return the rows, their weights, and a sentence on the sampling, if there was any."""
        if not (sample is None or is_whole(sample, 1)) or not is_whole(seed, 0):
            raise InputError("`sample` must be a whole number from 1, and its seed one from 0.")
        if (count := self._distribution.count) <= (sample or MOST_LISTED):
            return *self._distribution.listed(), ""
        data, weights = self._distribution.sampled(sample or USUAL_SAMPLE, seed)
        number = f"{count:,.0f}" if count < 1e12 else f"{count:.1e}"
        sampling = (
            f"{self._stoch.name} has {'countless' if math.isinf(count) else number} scenarios, of "
            f"which {len(data):,} were drawn with seed {seed}. Results hold for this sample, whose "
            "size is set by `sample`."
        )
        return data, weights, sampling


def read_smps(
    path: str | PathLike[str], *, sample: int | None = None, seed: int = 0, **parameters: Any
) -> TwoStageProgram:
    """Read a two-stage stochastic program in the SMPS format.

    Args:
        path: The stoch file, with the core and time files beside it, or a .smps file naming them.
        sample: How many scenarios to draw, if there are more. By default up to 50,000 are listed,
            and of more, 1,000 are drawn with a `SelectionWarning`.
        seed: Decides the draws.
        **parameters: One value each for the risk and the solver, as for `TwoStage`.

    Returns:
        The `TwoStageProgram`. Its columns are named as in the stoch file, such as "RHS demand".

    Raises:
        InputError: A file is missing or wrong, or has something that is not supported.

    Example:
        >>> _ = Path("hire.cor").write_text(
        ...     "NAME\\nROWS\\n N cost\\n G met\\nCOLUMNS\\n"
        ...     " own cost 1 met 1\\n hire cost 3 met 1\\nENDATA"
        ... )
        >>> _ = Path("hire.tim").write_text("TIME\\nPERIODS\\n own cost T1\\n hire met T2\\nENDATA")
        >>> _ = Path("hire.sto").write_text(
        ...     "STOCH\\nINDEP DISCRETE\\n RHS met 2 T2 0.75\\n RHS met 6 T2 0.25\\nENDATA"
        ... )
        >>> program = read_smps("hire.sto")
        >>> program.data["RHS met"].tolist(), program.problem.optimum(program.rows).value
        ([2.0, 6.0], 5.0)
    """
    smps = Smps(expand_home(path))
    data, weights, sampling = smps.scenarios(sample, seed)
    if sampling and sample is None:
        warn(sampling)
    return TwoStageProgram(data, weights, instantiate(smps.model(), parameters))
