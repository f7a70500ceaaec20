"""Deal the rows of a history into batches, in blocks that keep dependent neighbours together."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from methods import Rows
from methods.arrays import Indices, Matrix, Vector

_MOST_COLUMNS, _QUIET_LAGS, _HARMONICS, _YEAR_DAYS = 100, 5, 3, 365.25


def in_time_order(rows: Rows) -> Indices:
    """Give the positions of the rows that have weight, oldest first if they have times."""
    order = np.arange(len(rows)) if rows.times is None else np.argsort(rows.times, kind="stable")
    return order[rows.weights[order] > 0]


def strata_of(rows: Rows) -> list[Indices]:
    """Give `in_time_order` for each season, or once if there are no seasons."""
    order = in_time_order(rows)
    if rows.seasons is None:
        return [order]
    return [order[rows.seasons[order] == code] for code in np.unique(rows.seasons[order])]


def deal(rows: Rows, batches: int, block: int, seed: int) -> list[Indices]:
    """Give the positions of each batch's rows. Every row of any weight is in exactly one.

    Each season is cut into blocks of at least `block` rows, and every run of `batches` blocks is
    dealt out at random, one to a batch. So each batch spans all seasons and the whole history.
    """
    rng = np.random.default_rng(seed)
    owners = np.full(len(rows), -1)
    for stratum in strata_of(rows):
        rounds = len(stratum) // (batches * block)
        turns = rng.permuted(np.tile(np.arange(batches), (rounds, 1)), axis=1).ravel()
        owners[stratum] = turns[np.arange(len(stratum)) * len(turns) // len(stratum)]
    return [np.flatnonzero(owners == batch) for batch in range(batches)]


def block_length(rows: Rows, contributions: Vector) -> int:
    """Give the longest block that a decision's `contributions` or any column's means call for."""
    order, stride = in_time_order(rows), math.ceil(len(rows.columns) / _MOST_COLUMNS)
    series = np.column_stack([contributions, rows.by_step[:, :, ::stride].mean(axis=1)])[order]
    scales = np.abs(series).max(axis=0)
    series = series[:, scales > 0] / scales[scales > 0]
    calendar = _calendar_terms(rows, order)
    rest = series - calendar @ np.linalg.lstsq(calendar, series, rcond=1e-6)[0]
    return max([rows.overlap + 1, *(_length_for(each) for each in rest.T if each.std() > 1e-9)])


def _calendar_terms(rows: Rows, order: Indices) -> Matrix:
    """Give the seasons and the yearly cycle, which the calendar fixes and are no dependence."""
    seasons = np.zeros(len(order)) if rows.seasons is None else rows.seasons[order]
    terms = [(seasons[:, None] == np.unique(seasons)).astype(float)]
    if rows.times is not None:
        times = rows.times[order]
        years = np.asarray((times - times[0]).total_seconds()) / (86400 * _YEAR_DAYS)
        if years[-1] > 1.9:  # from fewer years, a cycle cannot be told from a drift
            angles = 2 * np.pi * np.outer(years, np.arange(1, _HARMONICS + 1))
            terms += [np.sin(angles), np.cos(angles)]
    return np.hstack(terms)


def _length_for(centred: Vector) -> int:
    """Give the block length of one series, after Politis and White (2004).

    Its autocorrelations are tapered off over twice the lags at which they stand out from noise.
    """
    count = len(centred)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * count)) ** 2)
    correlations = covariances[1 : max(count // 2, _QUIET_LAGS + 1)] / covariances[0]
    is_noise = np.abs(correlations) < 2 * math.sqrt(math.log10(count) / count)
    quiet = np.flatnonzero(sliding_window_view(is_noise, _QUIET_LAGS).all(axis=1))
    reach = 2 * int(quiet[0] if len(quiet) else len(is_noise) - _QUIET_LAGS + 1)
    lags = np.arange(1, min(reach, len(correlations)) + 1)
    tapered = correlations[: len(lags)] * np.minimum(1, 2 - 2 * lags / max(reach, 1))
    # Blocks cut off a share of about `lost / length` of the variance of a mean.
    lost = 2 * max(lags @ tapered, 0) / max(1 + 2 * tapered.sum(), 1)
    return max(math.ceil((1.5 * count * lost**2) ** (1 / 3)), 1)
