"""Rank-normalised, folded split R-hat and bulk effective sample size (Vehtari and others, 2021).

They are computed here, for many scalars at once, because every fit checks them and importing ArviZ
takes longer than a small fit. The tests hold them to ArviZ's values.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy import fft
from scipy import special

from fmodels.data.errors import warn

MAX_RHAT = 1.05
MIN_ESS = 100
MONITORED = 256  # scalars checked in each array


class ConvergenceWarning(UserWarning):
    """A sampler or optimiser stopped before its answer could be trusted."""


def spread_out(size: int, count: int = MONITORED) -> np.ndarray:
    """At most `count` evenly spaced positions among `size`."""
    return np.linspace(0, size - 1, min(size, count)).round().astype(int)


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both diagnostics for draws of shape (chain, draw, scalars). A constant scalar gets NaN."""
    half = draws.shape[1] // 2
    if half < 2:
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    rows = np.ascontiguousarray(halves.reshape(-1, draws.shape[2]).T)
    with np.errstate(invalid="ignore"):
        folded = np.abs(rows - np.median(rows, axis=1, keepdims=True))  # to compare spreads
    scores, tails = (_normal_scores(r).reshape(-1, len(halves), half) for r in (rows, folded))
    means = scores.mean(axis=2, keepdims=True)
    length = 1 << (2 * half - 1).bit_length()
    spectrum = fft.rfft(scores - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, length)[:, :half].astype(float) / half
    within = autocovariance[:, :1] * half / (half - 1)
    total = autocovariance[:, :1] + means.var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within - autocovariance) / total
        rhat = np.fmax(_rhat(scores), _rhat(tails))
    correlation[:, 0] = 1
    # Geyer's rule: sum pairs of lags while they stay positive, and make them decrease.
    pairs = correlation[:, : half - half % 2].reshape(len(scores), -1, 2).sum(axis=2)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(axis=1) - 1
    count = len(halves) * half
    constant = np.ptp(halves, axis=(0, 1)) == 0
    ess = count / np.maximum(time, 1 / np.log10(count))
    return np.where(constant, np.nan, rhat), np.where(constant, np.nan, ess)


def diagnose(monitored: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The worst R-hat and effective sample size of each array of shape (chain, draw, ...)."""
    rows = []
    for draws in monitored.values():
        flat = draws.reshape(*draws.shape[:2], -1)
        flat = flat[:, :, spread_out(flat.shape[2])]
        rhat, ess = rhat_and_ess(flat)
        broken = not np.isfinite(flat).all()
        rows.append((np.inf, 0.0) if broken else (np.fmax.reduce(rhat), np.fmin.reduce(ess)))
    return pd.DataFrame(rows, index=list(monitored), columns=["r_hat", "ess"])


def complaint(diagnostics: pd.DataFrame) -> str | None:
    """What is wrong with a run, in plain words, if anything is."""
    rhat, ess = diagnostics["r_hat"], diagnostics["ess"]
    if rhat.isna().all():
        problem = "there are too few distinct draws to check"
    elif rhat.max() > MAX_RHAT:
        problem = f"the chains disagree on {rhat.idxmax()} (R-hat {rhat.max():.3f} > {MAX_RHAT})"
    elif ess.min() < MIN_ESS:
        problem = f"{ess.idxmin()} rests on about {ess.min():.0f} independent draws"
    else:
        return None
    return (
        f"The sampler may not have converged: {problem}. "
        "Run it longer, with fit.extend(draws=...) or a higher warmup= and thin=."
    )


def warn_unconverged(message: str) -> None:
    warn(message, ConvergenceWarning)


def _rhat(scores: np.ndarray) -> np.ndarray:
    """From scores of shape (scalars, chain, draw)."""
    within = scores.var(axis=2, ddof=1, dtype=float).mean(axis=1)
    between = scores.mean(axis=2, dtype=float).var(axis=1, ddof=1)
    return np.sqrt(1 - 1 / scores.shape[2] + between / within)


def _normal_scores(rows: np.ndarray) -> np.ndarray:
    """Replace each value by the normal quantile of its rank in its row. Ties share a rank."""
    count = rows.shape[1]
    order = rows.argsort(axis=1)
    ordered = np.take_along_axis(rows, order, axis=1).ravel()
    fresh = np.r_[True, ordered[1:] != ordered[:-1]]
    fresh[::count] = True
    starts = np.flatnonzero(fresh)
    lengths = np.diff(starts, append=len(ordered))
    quantiles = special.ndtri((np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25))
    ranked = np.repeat(quantiles[2 * (starts % count) + lengths - 1].astype(np.float32), lengths)
    scores = np.empty(rows.shape, np.float32)
    np.put_along_axis(scores, order, ranked.reshape(rows.shape), axis=1)
    return scores
