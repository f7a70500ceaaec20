"""The shift: a forecast for the next row or period, its past errors, and the limits on values."""

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_predict

from methods.arrays import Indices, Matrix
from methods.conditional.past import Past, Present

_CLEAR = 3  # standard errors, from which a recent mean error counts as a bias
_WORTHWHILE = 0.95  # of a forecast's squared error: a correction that leaves more is not made
_PAST_CAP = 0.05  # of a column's range: a present so far above its record shows that it has no cap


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
        then = self._in_units(unseen, past.own_phases[starts])
        pairs = past.pairs.items() if forecast else ()
        self._own = {past.outcomes.index(n): _OwnForecast(past, n, source) for n, source in pairs}
        for column, own in self._own.items():
            then[..., column] = own.unseen
        self.errors = np.zeros((len(past.values), *then.shape[1:]))
        """The forecast's error on each row of the history; 0 for a row that follows no other."""
        self.errors[starts] = past.values[starts][..., past.outcomes] - then
        self._limits = _Limits(past)

    def forecast(self, present: Present) -> Matrix:
        """What follows each moment, as (moments, 3, steps, columns): forecast, least, greatest."""
        anomalies = self._model.predict(self._past.features(present))
        values = self._in_units(anomalies, self._past.next_phases(present))
        for column, own in self._own.items():
            values[..., column] = own.after(present)
        return np.stack([values, *self._limits.after(present)], axis=1)

    def added(self, forecast: Matrix, starts: Indices) -> Matrix:
        """Forecasts plus the errors of `starts`, within limits. A start of -1 adds none."""
        values, least, greatest = np.moveaxis(forecast, -3, 0)
        return (values + self.errors[starts.clip(min=0)]).clip(least, greatest)

    def _in_units(self, anomalies: Matrix, phases: Indices) -> Matrix:
        past = self._past
        usual = past.usual[..., past.outcomes][phases]
        return usual + anomalies.reshape(usual.shape) * past.scales[past.outcomes]


class _OwnForecast:
    """The user's forecast of one column, less the bias that the latest errors show.

    A clear mean of those errors is always followed, so that a new bias needs no precedent. A
    regression for each step corrects the rest, if that helps on rows that it has not seen.
    """

    def __init__(self, past: Past, column: int, source: int) -> None:
        self._past, self._column, self._source, starts = past, column, source, past.starts(1)
        forecast, terms = self._terms(past.before(starts, forecast=True))
        errors = past.values[starts, :, column] - forecast
        inverse = np.linalg.pinv(terms.swapaxes(0, 1), 1e-9)
        self._slopes = np.einsum("stn,ns->st", inverse, errors)
        leverage = np.einsum("nst,stn->ns", terms, inverse).clip(max=0.99)
        left = (errors - (terms * self._slopes).sum(axis=2)) / (1 - leverage)
        if not past.options.follow_bias or (left**2).sum() >= _WORTHWHILE * (errors**2).sum():
            self._slopes, left = 0 * self._slopes, errors
        self.unseen = forecast + errors - left
        """The corrected forecast of each start, by a fit that left it out."""

    def after(self, present: Present) -> Matrix:
        """The corrected forecast after each moment, as (moments, steps)."""
        forecast, terms = self._terms(present)
        return forecast + (terms * self._slopes).sum(axis=2)

    def _terms(self, present: Present) -> tuple[Matrix, Matrix]:
        """The forecast with its clear bias removed, and the regression's terms on a third axis."""
        assert present.ahead is not None
        past, column, source = self._past, self._column, self._source
        forecast, last = present.ahead[..., source], present.last[..., column]
        means = present.means[..., column] - present.means[..., source]
        count = np.isfinite(means).sum(axis=1, keepdims=True)
        week, mean = (np.nanmean(each, axis=1, keepdims=True) for each in (means[:, :7], means))
        noise = _CLEAR**2 * np.nanvar(means, axis=1, keepdims=True) / (count - 1).clip(min=1)
        is_clear = (mean**2 > noise) & (count > _CLEAR) & past.options.follow_bias
        bias = np.where(is_clear, mean - noise / np.where(is_clear, mean, 1), 0)
        latest = last - present.last[..., source]
        errors = [each - bias for each in (latest, latest[:, -1:], means[:, :1], week, mean)]
        usual = past.usual[past.next_phases(present), :, column]
        terms = *errors, forecast + bias - last, forecast + bias - usual, past.scales[column]
        return forecast + bias, np.stack(np.broadcast_arrays(*terms), axis=2)


class _Limits:
    """The least and greatest values that a scenario may take.

    Where `bounds` set none, a column that was never negative stays so, a share stays within 1, and
    a capped column under its record. What never varied at its step and phase, as the sun at
    midnight, keeps its value.
    """

    def __init__(self, past: Past) -> None:
        self._past = past
        parts = [past.at_phase(phase)[..., past.outcomes] for phase in range(past.cycle)]
        self._low, high = (np.array([end(x, axis=0) for x in parts]) for end in (np.min, np.max))
        self._is_fixed = self._low == high
        positive, top = (self._low >= 0).all(axis=(0, 1)), high.max(axis=(0, 1))
        self._least = np.where(positive, 0, -np.inf)
        self._greatest = np.where(positive & (top <= 1), 1, np.inf)
        self._cap = np.where(_is_capped(past.values[..., past.outcomes]), top, self._greatest)
        self._beyond = past.values.max(axis=(0, 1)) + _PAST_CAP * np.ptp(past.values, axis=(0, 1))

    def after(self, present: Present) -> list[Matrix]:
        """The least and the greatest values after each moment, as (moments, steps, columns)."""
        past, phases = self._past, self._past.next_phases(present)
        is_above = (present.last > self._beyond).any(axis=1)
        for column, source in past.pairs.items() if present.ahead is not None else ():
            assert present.ahead is not None
            is_above[:, column] |= (present.ahead[..., source] > self._beyond[source]).any(axis=1)
        cap = np.where(is_above[:, None, past.outcomes], self._greatest, self._cap)
        low, high = past.bounds
        ends = np.where(np.isnan(low), self._least, low), np.where(np.isnan(high), cap, high)
        fixed, values = self._is_fixed[phases], self._low[phases]
        return [np.fmin(np.fmax(np.where(fixed, values, end), low), high) for end in ends]


def _is_capped(values: Matrix) -> Matrix:
    """Which columns of (rows, steps, columns) show a cap, as a plant's output does.

    Their peaks crowd at the record, or they swing between idling and the record. Unless the peaks
    sit right on it, the history's first half must come near it too, or the column may be growing.
    """
    peaks, span = values.max(axis=1), np.ptp(values, axis=(0, 1))
    top, first = peaks.max(axis=0), peaks[: len(peaks) // 2].max(axis=0)

    def crowd(share: float) -> Matrix:
        return (peaks >= top - share * span).sum(axis=0) >= max(len(peaks) / 100, 3)

    low, high = np.quantile(values, [0.01, 0.99], axis=(0, 1))
    swings = (np.abs(low) < 0.025 * top) & (high > 0.6 * top) & (first > 0.75 * top)
    return crowd(0.001) | (crowd(0.01) & (first >= top - 0.01 * span)) | swings
