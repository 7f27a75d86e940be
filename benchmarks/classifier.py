"""FMMClassifier with its defaults: beside other classifiers on the same folds, and its speed.

The design was chosen on the tasks marked *, and not on the others. The simple baselines' best is
picked for each task with hindsight.
"""

import warnings

import jax
import numpy as np
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import LeaveOneGroupOut, StratifiedKFold

import fmodels as fm
from benchmarks.common import Row, cold_and_warm, peak_gigabytes, real_data, sweep_time, timed
from benchmarks.labelled import DESIGN, SIMPLE, STRONG, TASKS, peer, peer_scores, scored
from fmodels.models.classifier.prepare.study import read_study
from fmodels.sampling import variates
from fmodels.sampling.runtime import key_data, precision, wrap_key

BLOCKS = "~ (1 | block)"


def default(train, y, test):
    chances = fm.FMMClassifier().fit(train, y).predict_proba(test)
    return chances.argmax(axis=1), chances


def real_tasks():
    """Accuracy / log loss."""
    table = []
    for name in TASKS:
        (hits, loss, count), rivals = scored(name, default), peer_scores(name)
        best = max(SIMPLE, key=lambda rival: rivals[rival][0])
        bar, least = rivals[best][0], min(rivals[rival][1] for rival in SIMPLE)
        strong = rivals.get(STRONG, [np.nan] * 2)[:2]
        table.append([hits, loss, bar, least, *strong])
        margin = max(0.02, np.sqrt(bar * (1 - bar) / count))
        title, target = name + "*" * (name in DESIGN), f"{bar - margin:.3f}"
        yield Row(title, *cells(table[-1], best), "", target, bool(hits >= bar - margin))
    unseen = [name not in DESIGN for name in TASKS]
    for title, rows in (("Mean of the tasks without *", unseen), ("Mean of all", slice(None))):
        hits, loss, bar, least, strong, its_loss = means = np.array(table)[rows].mean(axis=0)
        met = hits > np.nanmax([bar, strong - 0.01]) and loss < np.nanmin([least, its_loss])
        target = f"above the best simple one, within 0.01 of {STRONG}, least log loss"
        yield Row(title, *cells(means, "best simple"), "", target, bool(met))


def cells(figures, best):
    ours, simple, strong = (f"{a:.3f} / {b:.3f}" for a, b in np.reshape(figures, (3, 2)))
    return ours, f"{simple} ({best}); {'skipped' if 'nan' in strong else strong} ({STRONG})"


def measure(model, curves, folds):
    """For a classifier or a peer's name: the folds' mean AUC, the log loss, and the pooled AUC."""
    y, found = curves.covariates["status"].to_numpy(), []
    warnings.simplefilter("ignore")
    for train, test in folds:
        if isinstance(model, str):
            found.append(peer(model)(curves.values[train], y[train], curves.values[test])[1])
        else:
            found.append(model.fit(curves[train], y[train]).predict_proba(curves[test]))
    truth, chances = y[np.concatenate([test for _, test in folds])], np.vstack(found)
    within = [roc_auc_score(y[test], p[:, 1]) for (_, test), p in zip(folds, found, strict=True)]
    return np.mean(within), log_loss(truth, chances), roc_auc_score(truth, chances[:, 1])


def both(figures):
    return "AUC {0:.3f} (pooled {2:.3f}), log loss {1:.3f}".format(*figures)


def pancreas():
    """The blocks' shares of cancer run from 38% to 81%, so the training shares lean the wrong way
    for a block that is left out. Equal priors are reported too.
    """
    curves = fm.read_curves(real_data("maldi_pancreas") / "spectra.csv.gz")
    y, blocks = curves.covariates["status"], curves.covariates["block"]
    splits = [list(StratifiedKFold(4, shuffle=True, random_state=r).split(y, y)) for r in range(5)]
    ours, rival = (
        np.mean([measure(model, curves, folds) for folds in splits], axis=0)
        for model in (fm.FMMClassifier(), "logistic")
    )
    met, target = bool(ours[2] >= 0.81 and ours[1] <= 0.55), "AUC 0.81, log loss 0.55"
    yield Row("Pancreas, 5 x 4-fold", both(ours), f"{both(rival)} (logistic)", "", target, met)
    folds = list(LeaveOneGroupOut().split(y, y, blocks))
    rival = f"{both(measure('logistic', curves, folds))} (logistic)"
    for name, options in {
        "defaults": {},
        "block effects": {"formula": BLOCKS},
        "equal priors": {"priors": "uniform"},
        "block effects, equal priors": {"formula": BLOCKS, "priors": "uniform"},
    }.items():
        ours, title = measure(fm.FMMClassifier(**options), curves, folds), "Pancreas, one block out"
        yield Row(f"{title}: {name}", both(ours), rival, "", "AUC 0.77", bool(ours[2] >= 0.77))


def simulated():
    """Five data sets each, with four blocks for training and two new ones for testing."""
    folds = [(np.arange(192), np.arange(192, 288))]
    for title, design, options, plain in (
        ("block effects", {"block_sd": 2.0}, {"formula": BLOCKS}, {}),
        (
            "outlying regions",
            {"outliers": 0.3},
            {"formula": BLOCKS, "robust": True},
            {"formula": BLOCKS},
        ),
    ):
        sets = [
            fm.simulate.labelled_spectra(288, 256, blocks=6, seed=s, **design) for s in range(5)
        ]
        ours, other = (
            np.mean([measure(fm.FMMClassifier(**own), curves, folds) for curves in sets], axis=0)
            for own in (options, plain)
        )
        met = bool(ours[0] > other[0] and ours[1] < other[1])
        yield Row(f"Simulated {title}", both(ours), f"{both(other)} (ignored)", "", "better", met)


def spikes():
    """Unit noise, a bump of height 1, and in 15% of the curves six points of +-25 near it."""
    rng, y, found = np.random.default_rng(0), np.arange(1100) % 2, []
    for _ in range(5):
        x = rng.normal(size=(1100, 190)) + np.outer(y, np.exp(-((np.arange(190) - 95) ** 2) / 128))
        for row in np.flatnonzero(rng.random(1100) < 0.15):
            x[row, rng.integers(80, 105) + np.arange(6)] += rng.choice([-25, 25])
        models = [fm.FMMClassifier(robust).fit(x[:100], y[:100]) for robust in (True, False)]
        found.append([model.score(x[100:], y[100:]) for model in models])
    ours, plain = np.mean(found, axis=0)
    yield Row(
        "Spikes: accuracy", f"{ours:.3f}", f"{plain:.3f} (not robust)", "", "0.9", bool(ours >= 0.9)
    )


def fit_time(n, points, **options):
    curves = fm.simulate.labelled_spectra(n, points)
    return timed(lambda: fm.FMMClassifier(**options).fit(curves, "status"))[0]


def speed():
    cold, warm, large = fit_time(200, 500), fit_time(200, 500), fit_time(2000, 500)
    yield Row("Default fit, 200 x 500", f"{cold:.1f} s", "", "", "about 10 s", cold < 12, cold)
    ratio = large / warm
    yield Row(
        "Ten times the curves", f"{large:.1f} s", "", f"{ratio:.0f}x", "about 10x", ratio < 15
    )


def speed_at_the_papers_size():
    for name, options in (("Default fit", {}), ("With blocks", {"formula": BLOCKS})):
        cold, peak = fit_time(192, 6654, **options), peak_gigabytes()
        ours, met = f"{cold:.0f} s, {peak:.1f} GB", cold <= 30 and peak <= 2
        yield Row(f"{name}, 192 x 6,654", ours, "", "", "30 s, 2 GB", met, cold)


def noise_time(job):
    """The seconds to draw one sweep's random numbers, found by tracing the sweep."""
    from fmodels.sampling import Clock

    asked, draw = [], variates._noise
    variates._noise = lambda key, *what: asked.append(what) or draw(key, *what)
    with precision():
        try:
            key = wrap_key(key_data(0))
            state = jax.eval_shape(job.kernel.init, key, job.data)
            asked.clear()
            jax.eval_shape(job.kernel.step, key, state, job.data, Clock(np.int32(0), np.int32(0)))
        finally:
            variates._noise = draw

        def one(_, key):
            keys = jax.random.split(key, len(asked))
            return [draw(own, *what) for own, what in zip(keys, asked, strict=True)], None

        many = jax.jit(
            lambda key: jax.lax.scan(one, one(None, key)[0], jax.random.split(key, 49))[0]
        )
        return cold_and_warm(lambda: jax.block_until_ready(many(key)))[1] / 50


def paper_size(robust, seconds):
    curves = fm.simulate.labelled_spectra(192, 6654)
    model, kind = (
        fm.FMMClassifier(robust, formula=BLOCKS, members="mixed"),
        "robust" if robust else "Gaussian",
    )
    cold = timed(lambda: model.fit(curves, "status"))[0]
    met = cold < 1.2 * seconds and peak_gigabytes() < 2
    target = f"about {seconds} s, under 2 GB"
    yield Row(f"The paper's {kind} model, 192 x 6,654", f"{cold:.0f} s", "", "", target, met, cold)
    study = read_study(model, curves, "status")
    job = study.model.plan(study.data, "gibbs").job
    ours, noise = sweep_time(job, 50 if robust else 500), noise_time(job)
    cells = (
        f"{1e3 * ours:.2f} ms",
        f"{1e3 * noise:.2f} ms (its random numbers)",
        f"{ours / noise:.1f}x",
    )
    yield Row(f"One {kind} sweep", *cells, "at most 4x", ours <= 4 * noise)


def speed_gaussian():
    yield from paper_size(False, 15)


def speed_robust():
    yield from paper_size(True, 90)


BENCHMARKS = [
    real_tasks,
    pancreas,
    spikes,
    simulated,
    speed,
    speed_at_the_papers_size,
    speed_gaussian,
    speed_robust,
]
