"""The joint step of a spike and rho, against dense algebra on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import fmodels as fm
from fmodels.models.mixed.effects import Shrunk
from fmodels.models.mixed.hop import hop
from fmodels.models.mixed.variances import Noise
from fmodels.sampling.metropolis import Walker
from fmodels.sampling.runtime import key_data, precision, wrap_key
from tests.checks import FALSE_ALARM, assert_follows
from tests.mixed.designs import TABLE, WHOLE_MAP, curves

COPIES, STEP = 20_000, 0.1
S, Q, OTHER_SLAB, ODDS = np.array([2.0, 3.0]), 0.2, 0.5, -1.0
LOGITS, LOG_LOCALS = np.arange(-9, 13, STEP), np.arange(-4, 16, STEP)
MODEL = fm.FCAR(
    "~ 0 + x + side + (1 | batch)",
    WHOLE_MAP,
    basis=fm.Identity(),
    variance_by="side",
    rho_prior=(2, 1),
)
SHARED = 1  # the design's constant takes the place of the first group


def exact_masses(x, y, scale):
    """Over the logits: without the shared effect, and then with it at each local variance."""
    w, root = WHOLE_MAP.adjacency.toarray(), np.sqrt(np.repeat(S, 9))
    batches = np.eye(3)[TABLE["batch"]]
    rest = OTHER_SLAB * np.outer(x[:, 0], x[:, 0]) + Q * batches @ batches.T
    slabs = np.r_[0, scale * np.exp(LOG_LOCALS)]
    shared = slabs[:, None, None] * np.outer(x[:, SHARED], x[:, SHARED])
    local = stats.invgamma.logpdf(np.exp(LOG_LOCALS), 0.5, scale=0.5) + LOG_LOCALS
    rows = []
    for rho in special.expit(LOGITS):
        residual = np.linalg.inv(np.diag(w.sum(axis=1)) - rho * w) * np.outer(root, root)
        covariance = residual + rest + shared
        misfit = np.linalg.slogdet(covariance)[1] + np.linalg.solve(covariance, y) @ y
        rows.append(np.log(rho**2 * (1 - rho)) - misfit / 2)
    return special.softmax(np.array(rows) + np.r_[0, ODDS + local + np.log(STEP)])


@pytest.mark.parametrize(("scale", "dtype"), [(10.0, "float64"), (0.4, "float32")])
def test_hops_keep_the_exact_posterior(scale, dtype):
    values = curves(3).values + np.array([0, 0, 4])
    problem, units = MODEL._prepared(fm.Curves(values, covariates=TABLE))
    x = np.column_stack([TABLE["x"], np.repeat(np.eye(2), 9, axis=0)]) @ units.mixing
    y = (units.transform.forward(values - values.mean()) / units.scale)[:, -1]
    assert np.ptp(x[:, SHARED]) < 1e-9
    masses = exact_masses(x, y, scale)
    assert 0.2 < masses[:, 0].sum() < 0.8

    def copied(array):
        return np.repeat(np.asarray(array)[..., -1:], COPIES, axis=-1)

    prior = problem.prior._replace(
        least_squares=copied(problem.prior.least_squares),
        scale=copied(np.full((3, 1), scale)),
        level=copied([1]),
    )
    sums = problem.stats._replace(xy=copied(problem.stats.xy), yy=copied(problem.stats.yy))
    pilot = jax.tree.map(copied, problem.pilot)
    problem = problem._replace(prior=prior, stats=sums, pilot=pilot)

    rng = np.random.default_rng(0)
    row, column = np.divmod(rng.choice(masses.size, COPIES, p=masses.ravel()), masses.shape[1])
    jitter = rng.uniform(-STEP / 2, STEP / 2, (2, COPIES))
    included, slab = copied([[True], [False], [False]]), np.full((3, COPIES), OTHER_SLAB)
    included[SHARED], idle = column > 0, 1 / rng.chisquare(1, COPIES)
    slab[SHARED] = scale * np.where(column > 0, np.exp(LOG_LOCALS[column - 1] + jitter[0]), idle)

    @jax.jit
    def run(key, problem):
        shrunk = Shrunk(jnp.array(slab), included, jnp.full((3, 2), ODDS))
        noise = Noise(copied(S[:, None]), logit_rho=Walker.at(jnp.array(LOGITS[row] + jitter[1])))
        random_variance = jnp.full((3, COPIES), Q)

        def step(state, key):
            return hop(key, *state, problem, random_variance), None

        return jax.lax.scan(step, (shrunk, noise), jax.random.split(key, 100))[0]

    with precision(dtype):
        shrunk, noise = jax.device_get(run(wrap_key(key_data(0)), problem))
    assert (shrunk.included != included).any(axis=0).mean() > 0.2
    on, local = shrunk.included[SHARED], shrunk.slab[SHARED] / scale
    assert stats.binomtest(int((~on).sum()), COPIES, masses[:, 0].sum()).pvalue > FALSE_ALARM

    def cdf(grid, mass):
        return lambda at: np.interp(at, grid + STEP / 2, mass.cumsum() / mass.sum())

    assert_follows(noise.logit_rho.value[~on], cdf(LOGITS, masses[:, 0]))
    assert_follows(noise.logit_rho.value[on], cdf(LOGITS, masses[:, 1:].sum(axis=1)))
    assert_follows(np.log(local[on]), cdf(LOG_LOCALS, masses[:, 1:].sum(axis=0)))
    assert_follows(1 / local[~on], stats.chi2(1).cdf)


@pytest.mark.filterwarnings("error::fmodels.ConvergenceWarning")
def test_a_short_run_on_a_copy_number_map_converges():
    data, graph, _ = fm.simulate.copy_number_map(4000)
    model = fm.FCAR("~ 0 + grade", graph, basis=fm.Wavelet("haar", levels=10))
    assert model.fit(data, thin=8, progress=False).diagnostics["ess"].min() > 100
