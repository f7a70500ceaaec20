"""A warning points at the user's line, which is what a notebook shows below it."""

import numpy as np
import pandas as pd
import pytest

from methods import SelectionWarning, select, select_periods

TIMES = pd.date_range("2001-01-01 05:00", periods=96, freq="h")
DATA = pd.DataFrame({"load": np.random.default_rng(0).random(96)}, TIMES)


@pytest.mark.parametrize("choose", [select, select_periods])
def test_a_warning_names_the_line_that_called_the_library(choose):
    with pytest.warns(SelectionWarning) as given:
        choose(DATA, size=2, include="max:load", probabilities="equal")
    assert {each.filename for each in given} == {__file__}
