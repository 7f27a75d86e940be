"""Comparisons whose tolerance is the Monte Carlo error."""

import jax
import numpy as np
from scipy import stats

from fmodels.sampling.diagnostics import rhat_and_ess
from fmodels.sampling.loop import Stretch, advance, begin
from fmodels.sampling.runtime import key_data, precision

FALSE_ALARM = 1e-4  # the chance that one comparison fails for a correct sampler


def z_limit(count):
    return stats.norm.isf(FALSE_ALARM / 2 / max(count, 1))


def mean_and_error(draws):
    """The mean of draws (chain, draw, ...) and its Monte Carlo standard error, flattened."""
    flat = np.asarray(draws, float).reshape(*np.shape(draws)[:2], -1)
    ess = np.nan_to_num(rhat_and_ess(flat)[1], nan=np.inf)
    return flat.mean(axis=(0, 1)), flat.std(axis=(0, 1)) / np.sqrt(ess)


def assert_mean(draws, expected):
    mean, error = mean_and_error(draws)
    z = np.abs(mean - np.ravel(expected)) / np.maximum(error, 1e-9)
    assert z.max() < z_limit(z.size), f"largest z-score {z.max():.1f}"


def assert_same_distribution(first, second):
    """Two sets of chains put the same mass below each scalar's pooled 10%, 50% and 90% points."""
    pooled = np.concatenate([np.reshape(x, (-1, *np.shape(x)[2:])) for x in (first, second)])
    cuts = np.moveaxis(np.quantile(pooled, [0.1, 0.5, 0.9], axis=0), 0, -1)
    (a, a_error), (b, b_error) = (mean_and_error(x[..., None] <= cuts) for x in (first, second))
    z = np.abs(a - b) / np.maximum(np.hypot(a_error, b_error), 1e-9)
    assert z.max() < z_limit(z.size), f"largest z-score {z.max():.1f}"


def assert_follows(sample, cdf):
    """An independent sample comes from the distribution `cdf`."""
    assert stats.kstest(np.ravel(sample).astype(float), cdf).pvalue > FALSE_ALARM


def assert_lowers_for_cuda(function, *arguments):
    """A function compiles for a GPU, in both precisions, without calling back to the host."""
    for dtype in ("float64", "float32"):
        with precision(dtype):
            lowered = jax.export.export(jax.jit(function), platforms=["cuda"])
            text = lowered(*jax.device_put(arguments)).mlir_module()
        assert "callback" not in text
        assert "lapack" not in text


def assert_job_lowers_for_cuda(job):
    def run(key, data, stretch):
        return advance(job.kernel, 2, False, key, begin(job.kernel, key, data), data, stretch)

    assert_lowers_for_cuda(run, key_data(0), job.data, Stretch(*np.ones(4, np.int32)))
