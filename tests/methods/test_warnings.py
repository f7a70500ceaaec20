"""A warning points at the user's line, which is what a notebook shows below it."""

import numpy as np
import pandas as pd
import pytest

from methods import SelectionWarning, select, select_periods

TIMES = pd.date_range("2001-01-01 05:00", periods=96, freq="h")
UNLIKE = pd.DataFrame(np.random.default_rng(0).random((96, 2)) * [1, 1e6], TIMES)


@pytest.mark.parametrize("choose", [select, select_periods])
def test_a_warning_names_the_line_that_called_the_library(choose):
    with pytest.warns(SelectionWarning) as given:
        choose(UNLIKE, size=2)
    assert {each.filename for each in given} == {__file__}
