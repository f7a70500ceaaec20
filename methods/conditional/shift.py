"""The shift: a forecast for the next row or period, and the errors that it made in the past."""

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_predict

from methods.arrays import Indices, Matrix
from methods.conditional.past import Past, Present


def ridge() -> RidgeCV:
    """A linear regression that finds its own penalty for each target."""
    return RidgeCV(alphas=np.logspace(-2, 5, 15), alpha_per_target=True)


class Shift:
    """Forecasts by the user's own columns where there are any, and else by a regression.

    The regression's past errors are those of fits that had not seen their fifth of the history.
    """

    def __init__(self, past: Past, *, forecast: bool) -> None:
        self._past, starts = past, past.starts(1)
        features = past.features_before(starts, forecast=forecast)
        targets = past.own_anomalies[starts].reshape(len(starts), -1)
        self._model = ridge().fit(features, targets)
        unseen = cross_val_predict(ridge(), features, targets, cv=5)
        ahead = past.values[starts] if forecast else None
        then = self._in_units(unseen, past.own_phases[starts], ahead)
        self.errors = np.zeros((len(past.values), *then.shape[1:]))
        """The forecast's error on each row of the history; 0 for a row that follows no other."""
        self.errors[starts] = past.values[starts][..., past.outcomes] - then
        self._limits = _limits(past)

    def forecast(self, present: Present) -> Matrix:
        """The next row or period after each moment, as (moments, steps, columns)."""
        anomalies = self._model.predict(self._past.features(present))
        return self._in_units(anomalies, self._past.next_phases(present), present.ahead)

    def added(self, forecast: Matrix, phases: Indices, starts: Indices) -> Matrix:
        """Forecasts plus the errors of `starts`, within limits. A start of -1 adds none."""
        least, greatest = self._limits
        return (forecast + self.errors[starts.clip(min=0)]).clip(least[phases], greatest[phases])

    def _in_units(self, anomalies: Matrix, phases: Indices, ahead: Matrix | None) -> Matrix:
        past = self._past
        usual = past.usual[..., past.outcomes][phases]
        values = usual + anomalies.reshape(usual.shape) * past.scales[past.outcomes]
        for column, source in past.pairs.items() if ahead is not None else ():
            assert ahead is not None
            values[..., past.outcomes.index(column)] = ahead[..., source]
        return values


def _limits(past: Past) -> tuple[Matrix, Matrix]:
    """The least and greatest values, as (phases, steps, columns).

    A column that was never negative stays so, and a share stays within 1. What never varied at
    its step and phase, as the sun at midnight, keeps its value.
    """
    parts = [past.at_phase(phase)[..., past.outcomes] for phase in range(past.cycle)]
    low, high = (np.array([end(part, axis=0) for part in parts]) for end in (np.min, np.max))
    positive, below_one = (low >= 0).all(axis=(0, 1)), (high <= 1).all(axis=(0, 1))
    least, greatest = np.where(positive, 0, -np.inf), np.where(positive & below_one, 1, np.inf)
    return np.where(low == high, low, least), np.where(low == high, high, greatest)
