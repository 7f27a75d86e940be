"""The joint step of an effect's prior variance and rho, against dense algebra on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import fmodels as fm
from fmodels.models.mixed.kernels.effects import Shrunk
from fmodels.models.mixed.kernels.hop import hop
from fmodels.models.mixed.kernels.variances import Noise
from fmodels.sampling.metropolis import Walker
from fmodels.sampling.runtime import key_data, precision, wrap_key
from tests.checks import FALSE_ALARM, assert_follows
from tests.models.mixed.designs import LOCAL, TABLE, WHOLE_MAP, curves

COPIES, STEP = 20_000, 0.1
S, Q, OTHER_SLAB, ODDS = np.array([2.0, 3.0]), 0.2, 0.5, -1.0
LOGITS, LOG_LOCALS = np.arange(-9, 13, STEP), np.arange(-16, 20, STEP)
MODEL = fm.FCAR(
    "~ 0 + x + side + (1 | batch)",
    WHOLE_MAP,
    basis=fm.Identity(),
    variance_by="side",
    rho_prior=(2, 1),
)
SHARED = 1  # the design's constant takes the place of the first group


def exact_masses(x, y, slabs, log_prior):
    """The posterior over a grid of rho's logits and the shared effect's prior variances."""
    w, root = WHOLE_MAP.adjacency.toarray(), np.sqrt(np.repeat(S, 9))
    batches = np.eye(3)[TABLE["batch"]]
    rest = OTHER_SLAB * np.outer(x[:, 0], x[:, 0]) + Q * batches @ batches.T
    shared = slabs[:, None, None] * np.outer(x[:, SHARED], x[:, SHARED])
    rows = []
    for rho in special.expit(LOGITS):
        residual = np.linalg.inv(np.diag(w.sum(axis=1)) - rho * w) * np.outer(root, root)
        covariance = residual + rest + shared
        misfit = np.linalg.slogdet(covariance)[1] + np.linalg.solve(covariance, y) @ y
        rows.append(np.log(rho**2 * (1 - rho)) - misfit / 2)
    return special.softmax(np.array(rows) + log_prior)


def copied(array):
    return np.repeat(np.asarray(array)[..., -1:], COPIES, axis=-1)


def copies_of_one_coefficient(scale):
    """A problem of many alike coefficients, with the centred design and their data."""
    values = curves(3).values + np.array([0, 0, 4])
    problem, units = MODEL._prepared(fm.Curves(values, covariates=TABLE))
    x = np.column_stack([TABLE["x"], np.repeat(np.eye(2), 9, axis=0)]) @ units.mixing
    assert np.ptp(x[:, SHARED]) < 1e-9
    prior = problem.prior._replace(
        least_squares=copied(problem.prior.least_squares),
        scale=np.full((3, COPIES), scale),
        level=copied([1]),
    )
    sums = problem.stats._replace(xy=copied(problem.stats.xy), yy=copied(problem.stats.yy))
    problem = problem._replace(prior=prior, stats=sums, pilot=jax.tree.map(copied, problem.pilot))
    return problem, x, (values[:, -1] - values.mean()) / units.scale[-1]


def assert_in_cells(sample, grid, masses):
    assert_follows(
        sample, lambda at: np.interp(at, grid + STEP / 2, masses.cumsum() / masses.sum())
    )


@pytest.mark.parametrize(
    ("name", "scale", "dtype"),
    [
        ("spike_slab", 10.0, "float64"),
        ("spike_slab", 0.4, "float32"),
        ("horseshoe", 0.2, "float64"),
        ("normal_gamma", 0.7, "float64"),
        ("lasso", 0.7, "float64"),
        ("ridge", 1.0, "float64"),
    ],
)
def test_hops_keep_the_exact_posterior(name, scale, dtype):
    problem, x, y = copies_of_one_coefficient(scale)
    spike, rng = name == "spike_slab", np.random.default_rng(0)
    grid = np.zeros(1) if name == "ridge" else LOG_LOCALS
    local = np.exp(grid)
    log_prior = np.zeros(1) if name == "ridge" else LOCAL[name].logpdf(local) + grid
    off_then_on = np.r_[log_prior - (ODDS if spike else np.inf), log_prior]
    masses = exact_masses(x, y, scale * np.r_[0 * local, local], off_then_on)
    masses = masses.reshape(len(LOGITS), 2, -1)

    cells = np.unravel_index(rng.choice(masses.size, COPIES, p=masses.ravel()), masses.shape)
    jitter = rng.uniform(-STEP / 2, STEP / 2, (2, COPIES))
    logit, log_local = LOGITS[cells[0]] + jitter[0], grid[cells[2]] + jitter[1] * (len(grid) > 1)
    slab = np.stack([copied([OTHER_SLAB]), scale * np.exp(log_local), copied([float(spike)])])

    @jax.jit
    def run(key, problem):
        shrunk = Shrunk(jnp.array(slab))
        if spike:
            included = np.stack([copied([True]), cells[1] == 1, copied([False])])
            shrunk = shrunk._replace(included=included, odds=jnp.full((3, 2), ODDS))
        elif name != "ridge":
            shrunk = shrunk._replace(log_local=Walker.at(jnp.tile(log_local, (3, 1))))
        noise = Noise(copied(S[:, None]), logit_rho=Walker.at(jnp.array(logit)))

        def step(state, key):
            return hop(key, name, *state, problem, jnp.full((3, COPIES), Q)), None

        return jax.lax.scan(step, (shrunk, noise), jax.random.split(key, 40))[0]

    with precision(dtype):
        shrunk, noise = jax.device_get(run(wrap_key(key_data(0)), problem))
    moved, log_local = noise.logit_rho.value, np.log(shrunk.slab[SHARED] / scale)
    assert (np.abs(moved - logit) > 1e-3).mean() > 0.5
    on = shrunk.included[SHARED] if spike else copied([True])
    if spike:
        assert stats.binomtest(int(on.sum()), COPIES, masses[:, 1].sum()).pvalue > FALSE_ALARM
    elif name != "ridge":
        np.testing.assert_allclose(shrunk.log_local.value[SHARED], log_local, atol=1e-9)
    for side in np.unique(on):
        assert_in_cells(moved[on == side], LOGITS, masses[:, int(side)].sum(axis=1))
        if name != "ridge":
            assert_in_cells(log_local[on == side], grid, masses[:, int(side)].sum(axis=0))


@pytest.mark.filterwarnings("error::fmodels.ConvergenceWarning")
def test_a_short_run_on_a_copy_number_map_converges():
    data, graph, _ = fm.simulate.copy_number_map(4000)
    model = fm.FCAR("~ 0 + grade", graph, basis=fm.Wavelet("haar", levels=10))
    assert model.fit(data, thin=8, progress=False).diagnostics["ess"].min() > 100
