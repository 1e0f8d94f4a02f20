"""Intervals and convergence diagnostics for draws shaped (chain, draw, parameter).

Each result is a float64 CPU tensor shaped (parameter,). The work is done in NumPy, whose sort is
several times faster than torch's on a CPU, on arrays laid out as (parameter, chain, draw).
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]

_MIN_DRAWS = 4
_TAIL = 0.05
# Well-mixed chains need no more lags than this, and so few are cheaper without an FFT.
_FEW_LAGS = 12
# Parameters are taken in blocks of about this many draws, so that temporaries stay in cache.
_BLOCK = 2**16


class Mixing(NamedTuple):
    """Bulk and tail effective sample sizes and R-hat, each shaped (parameter,)."""

    ess_bulk: Tensor
    ess_tail: Tensor
    rhat: Tensor


def hpd(draws: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Return the ends of the shortest interval that holds `level` of the pooled draws."""
    if not 0 < level < 1:
        raise ValueError(f"level must be strictly between 0 and 1, not {level}.")
    ordered = np.sort(_pool(_by_parameter(draws)))
    size = ordered.shape[1]
    span = math.floor(level * size)
    start = (ordered[:, span:] - ordered[:, : size - span]).argmin(1)
    rows = np.arange(len(ordered))
    return torch.from_numpy(ordered[rows, start]), torch.from_numpy(ordered[rows, start + span])


def geweke_z(draws: Tensor) -> Tensor:
    """Compare the mean of the chains' first 10% with that of their last 50%, as a z-score.

    The chains are pooled. The autocovariance is estimated on the last halves, since the first
    parts are short and may be the ones at fault, and gives the variance of both means. NaN for
    constant draws, or if the last halves hold fewer than 4 draws each.
    """
    x = _by_parameter(draws)
    _, chains, length = x.shape
    n_first, n_last = max(length // 10, 1), length // 2
    if n_last < _MIN_DRAWS:
        return _missing(len(x))
    first, last = x[..., :n_first], x[..., -n_last:]

    with np.errstate(divide="ignore", invalid="ignore"):
        covariance = _windowed_autocovariance(last)
        variance = _variance_of_mean(covariance, n_first) + _variance_of_mean(covariance, n_last)
        z = (first.mean((1, 2)) - last.mean((1, 2))) / np.sqrt(variance / chains)
        varies = np.ptp(last, axis=(1, 2)) > 0
    return torch.from_numpy(np.where(varies, z, np.nan))


def mixing(draws: Tensor) -> Mixing:
    """Compute the rank-normalised split diagnostics of Vehtari et al. (2021).

    `ess_tail` is the lesser ESS of the 5% and 95% quantiles, and `rhat` the greater of the bulk
    and folded R-hat. All are NaN with fewer than 4 draws a chain, and for a parameter that is
    constant or not finite, so test for convergence with `rhat < limit`, never `rhat > limit`.
    """
    x = _by_parameter(draws)
    parameters, chains, length = x.shape
    if length < _MIN_DRAWS or x.size == 0:
        return Mixing(*(_missing(parameters) for _ in Mixing._fields))

    scores = _normal_scores(2 * chains * (length // 2))
    blocks = np.array_split(x, min(parameters, math.ceil(x.size / _BLOCK)))
    with np.errstate(divide="ignore", invalid="ignore"):
        results = np.concatenate([_mixing(block, scores) for block in blocks], axis=1)
        spread = np.ptp(x, axis=(1, 2))
    results[:, ~(np.isfinite(spread) & (spread > 0))] = np.nan
    return Mixing(*torch.from_numpy(results))


def _mixing(x: Array, scores: Array) -> Array:
    """The fields of `Mixing`, stacked as (3, parameter)."""
    halves = _split(x)
    pooled = _pool(halves)
    order = _flat_argsort(pooled)
    ordered = pooled.take(order)
    bulk = _rank_normalise(ordered, order, scores).reshape(halves.shape)

    # Distances from the median fall and then rise, and a stable sort just merges the two runs.
    distance = np.abs(ordered - _quantile(ordered, 0.5)[:, None])
    merge = _flat_argsort(distance, merge=True)
    folded = _rank_normalise(distance.take(merge), order.take(merge), scores).reshape(halves.shape)

    # Splitting chains of odd length leaves out a draw, which the quantiles do count.
    every = ordered if halves.size == x.size else np.sort(_pool(x))
    below = [halves <= _quantile(every, p)[:, None, None] for p in (_TAIL, 1 - _TAIL)]
    tail = np.fmin(*(_ess(indicator.astype(np.float64)) for indicator in below))
    return np.stack([_ess(bulk), tail, np.fmax(_rhat(bulk), _rhat(folded))])


def _by_parameter(draws: Tensor) -> Array:
    if draws.ndim != 3 or 0 in draws.shape[:2]:
        raise ValueError(
            "draws must be shaped (chain, draw, parameter), with at least one draw, "
            f"not {tuple(draws.shape)}."
        )
    return draws.detach().cpu().double().permute(2, 0, 1).contiguous().numpy()


def _missing(parameters: int) -> Tensor:
    return torch.full((parameters,), math.nan, dtype=torch.float64)


def _pool(x: Array) -> Array:
    return x.reshape(len(x), x.shape[1] * x.shape[2])


def _split(x: Array) -> Array:
    """Treat the two halves of each chain as chains, so that a drift shows as disagreement."""
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _flat_argsort(rows: Array, *, merge: bool = False) -> NDArray[np.intp]:
    """Indices into the flattened array that sort each row; they gather faster than pairs do."""
    order = rows.argsort(kind="stable" if merge else None)
    order += np.arange(0, rows.size, rows.shape[1])[:, None]
    return order


def _quantile(ordered: Array, p: float) -> Array:
    """The linearly interpolated quantile of each sorted row, exact among tied values."""
    index, weight = divmod(p * (ordered.shape[1] - 1), 1)
    low, high = ordered[:, int(index)], ordered[:, int(index) + 1]
    return np.where(low == high, low, (1 - weight) * low + weight * high)


def _normal_scores(size: int) -> Array:
    """Φ⁻¹((r − 3/8) / (size + 1/4)) for r = 1, 1.5, 2, ..., size: every possible average rank."""
    ranks = torch.arange(2, 2 * size + 1, dtype=torch.float64, device="cpu") / 2
    return torch.special.ndtri((ranks - 3 / 8) / (size + 1 / 4)).numpy()


def _rank_normalise(ordered: Array, order: NDArray[np.intp], scores: Array) -> Array:
    """The normal scores of sorted rows, returned to the flat positions `order`."""
    rows, size = ordered.shape
    sorted_scores = np.tile(scores[::2], rows)

    tied = np.zeros(ordered.shape, dtype=bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=tied[:, :-1])
    # A row's last place is never marked, so these are the two ends of each run of equal values.
    first, last = np.flatnonzero(np.diff(tied.ravel(), prepend=False)).reshape(-1, 2).T
    lengths = last - first + 1
    members = np.arange(lengths.sum()) + np.repeat(last + 1 - lengths.cumsum(), lengths)
    sorted_scores[members] = np.repeat(scores[2 * (first % size) + lengths - 1], lengths)

    result = np.empty(ordered.size)
    result[order.ravel()] = sorted_scores
    return result


def _rhat(x: Array) -> Array:
    """√((n − 1) / n + B / W), for the variance B of the chains' means and W within chains."""
    length = x.shape[2]
    centred, between = _centre(x)
    within = _lagged_mean(centred, 0) * length / (length - 1)
    return np.sqrt((length - 1) / length + between / within)


def _ess(x: Array) -> Array:
    """The number of draws over their integrated autocorrelation time."""
    _, chains, length = x.shape
    # The last lags rest on too few products to be used.
    usable = max(length - 1, 2)
    time, finished = _autocorrelation_time(_autocorrelation(x, min(usable, _FEW_LAGS)))
    if usable > _FEW_LAGS and not finished.all():
        time[~finished], _ = _autocorrelation_time(_autocorrelation(x[~finished], usable))
    size = chains * length
    # The floor steadies the estimate for antithetic chains.
    return size / np.maximum(time, 1 / math.log10(size))


def _autocorrelation_time(rho: Array) -> tuple[Array, NDArray[np.bool_]]:
    """Geyer's initial monotone estimate of 1 + 2 Σ ρ, and whether the lags given sufficed."""
    pairs = _pair_sums(rho)
    positive = _positive_pairs(pairs)
    stop = np.minimum(positive, pairs.shape[1] - 1)
    kept = np.arange(pairs.shape[1]) < stop[:, None]
    total = (np.minimum.accumulate(pairs, axis=1) * kept).sum(1)

    # Half of the next even lag averages the sums that end on an odd and on an even lag.
    rows = np.arange(len(rho))
    even = rho[rows, 2 * stop]
    even = np.where(pairs[rows, stop] < 0, np.maximum(even, 0), even)
    return 2 * total - 1 + even, positive < pairs.shape[1]


def _pair_sums(rho: Array) -> Array:
    """ρ(2k) + ρ(2k + 1), which is positive and decreasing for a reversible chain."""
    return rho[:, :-1:2] + rho[:, 1::2]


def _positive_pairs(pairs: Array) -> NDArray[np.intp]:
    """How many pairs come before the first that is lost in noise."""
    return np.logical_and.accumulate(pairs > 0, axis=1).sum(1)


def _windowed_autocovariance(x: Array) -> Array:
    """The autocovariance at every lag, set to zero from where it is lost in noise."""
    length = x.shape[2]
    lags = np.arange(length)
    # Centring each chain on its own mean would bias the estimate for short chains.
    centred = x - x.mean((1, 2), keepdims=True)
    covariance = _autocovariance(centred, length) * length / (length - lags)
    end = 2 * np.maximum(_positive_pairs(_pair_sums(covariance)), 1)
    return covariance * np.clip(end[:, None] + 0.5 - lags, 0, 1)


def _variance_of_mean(covariance: Array, length: int) -> Array:
    """Σ_{|k| < n} (1 − |k| / n) c(k) / n, the variance of the mean of n successive draws."""
    variance = covariance[:, 0]
    total = 2 * covariance[:, :length] @ (1 - np.arange(length) / length) - variance
    return np.maximum(total, variance / length) / length


def _autocorrelation(x: Array, lags: int) -> Array:
    """ρ(0), ..., ρ(lags − 1) of all the chains together; chains that disagree raise it."""
    length = x.shape[2]
    centred, between = _centre(x)
    covariance = _autocovariance(centred, lags)
    variance = covariance[:, :1]
    rho = 1 - (variance * length / (length - 1) - covariance) / (variance + between[:, None])
    rho[:, 0] = 1
    return rho


def _centre(x: Array) -> tuple[Array, Array]:
    """Each chain less its mean, and the variance of those means (0 for one chain)."""
    means = np.einsum("pcd->pc", x) / x.shape[2]
    return x - means[..., None], means.var(1, ddof=min(x.shape[1] - 1, 1))


def _autocovariance(centred: Array, lags: int) -> Array:
    """The chains' average autocovariance, shaped (parameter, lags)."""
    parameters, chains, length = centred.shape
    # Zeros after each chain keep its end from meeting the next chain's start, or its own.
    if lags <= _FEW_LAGS:
        padded = np.zeros((parameters, chains, length + lags))
        padded[..., :length] = centred
        scale = (length + lags) / length
        return scale * np.stack([_lagged_mean(padded, lag) for lag in range(lags)], axis=1)
    size = 1 << (length + lags - 1).bit_length()
    spectrum = np.fft.rfft(centred, size)
    power = (spectrum.real**2 + spectrum.imag**2).sum(1)
    return np.fft.irfft(power, size)[:, :lags] / (chains * length)


def _lagged_mean(x: Array, lag: int) -> Array:
    """Σ x(i) x(i + lag) / size, over each parameter's chains laid end to end."""
    pooled = _pool(x)
    # NumPy's `@` would call on BLAS threads, which wait for one another beside a busy core.
    size = pooled.shape[1]
    return np.einsum("pi,pi->p", pooled[:, : size - lag], pooled[:, lag:]) / size
