"""FMMClassifier: accuracy beside other classifiers on the same folds, and speed.

Every variant is reported. On real data they use the variational fit, unless marked MCMC.
The one "chosen in training" has the lowest `held_out_log_loss_` in each training fold.
scikit-fda is optional. Its 0.10 release needs multimethod 1.10, so give it its own environment.
"""

import warnings
from functools import partial
from importlib.util import find_spec

import jax
import numpy as np
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import (
    GridSearchCV,
    GroupShuffleSplit,
    LeaveOneGroupOut,
    StratifiedKFold,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import fmodels as fm
from benchmarks.common import Row, cold_and_warm, peak_gigabytes, real_data, sweep_time, timed
from fmodels.models.classifier.prepare.study import read_study
from fmodels.sampling import variates
from fmodels.sampling.runtime import key_data, precision, wrap_key

BLOCKS = "~ (1 | block)"
CHOSEN = "chosen in training"
# A posterior mean needs far fewer draws than a band does.
sampled = partial(fm.FMMClassifier, warmup=150, draws=250, thin=1, chains=1)
quick = partial(fm.FMMClassifier, inference="variational")


def peers(binary):
    """Classifiers of flat arrays. The full PCA only makes ridge regression quicker."""
    ridge = partial(LogisticRegressionCV, Cs=np.logspace(-5, 1, 7), cv=3, scoring="neg_log_loss")
    models = {
        "ridge logistic": make_pipeline(PCA(), ridge(max_iter=300)),
        "ridge logistic, standardised": make_pipeline(StandardScaler(), PCA(), ridge(max_iter=300)),
        "20 components and LDA": make_pipeline(
            PCA(20, random_state=0), LinearDiscriminantAnalysis()
        ),
    }
    if find_spec("skfda") is None:
        return models
    from skfda import FDataGrid
    from skfda.ml import classification

    def on_grid(model, most=10_000):
        thinned = FunctionTransformer(lambda x: FDataGrid(x[:, :: -(-x.shape[1] // most)]))
        return make_pipeline(thinned, model)

    neighbours = {"n_neighbors": [5, 15, 31]}
    models["scikit-fda neighbours"] = on_grid(
        GridSearchCV(classification.KNeighborsClassifier(), neighbours, cv=3)
    )
    if binary:  # it tries a regression for every point at every step, so it gets 100 points
        models["scikit-fda logistic"] = on_grid(classification.LogisticRegression(), 100)
    return models


def cross_predict(ours, others, curves, y, folds, regime="seen"):
    """Each model's probabilities for the test rows, in the order of the folds."""
    flat, found = curves.values.reshape(len(curves), -1), {}
    warnings.simplefilter("ignore")
    for train, test in folds:
        fold, losses = {}, {}
        for name, model in ours.items():
            fold[name] = model.fit(curves[train], y[train]).predict_proba(curves[test])
            losses[name] = model.held_out_log_loss_.get(regime, model.held_out_log_loss_["seen"])
        fold[CHOSEN] = fold[min(losses, key=losses.get)]  # a tie goes to the first
        for name, model in others.items():
            fold[name] = model.fit(flat[train], y[train]).predict_proba(flat[test])
        for name, probabilities in fold.items():
            found.setdefault(name, []).append(probabilities)
    return y[np.concatenate([test for _, test in folds])], {
        name: np.vstack(parts) for name, parts in found.items()
    }


def measure(y, probabilities):
    """The AUC for two classes, or else the accuracy, and the log loss."""
    classes = np.unique(y)
    if len(classes) == 2:
        return roc_auc_score(y, probabilities[:, 1]), log_loss(y, probabilities)
    return np.mean(classes[probabilities.argmax(axis=1)] == y), log_loss(y, probabilities)


def averaged(runs):
    return {name: np.mean([measure(y, p[name]) for y, p in runs], axis=0) for name in runs[0][1]}


def report(title, kind, figures, ours, target="", meets=None):
    for name, (score, loss) in figures.items():
        text = f"{kind} {score:.3f}, log loss {loss:.3f}"
        if name == CHOSEN or name in ours:
            met = meets and bool(meets(score, loss))
            yield Row(f"{title}: {name}", text, target=target, met=met)
        else:
            yield Row(f"{title}: {name}", "", text)
    if find_spec("skfda") is None:
        yield Row(f"{title}: scikit-fda", "", "skipped: it is not installed")


def spectra_variants(**options):
    """The paper's four models, then the full basis with and without blocks and shared factors.

    Most use the variational fit: the sampler would compile again for nearly every fold.
    """
    compressed = fm.Wavelet(energy=0.9)
    variants = {"Gaussian, blocks, MCMC": sampled(formula=BLOCKS, **options)}
    for robust, kind in ((False, "Gaussian"), (True, "robust")):
        variants |= {
            f"{kind}, blocks": quick(robust, formula=BLOCKS, **options),
            f"{kind}, blocks, 90% energy": quick(robust, compressed, BLOCKS, **options),
            kind: quick(robust, **options),
            f"{kind}, 2 factors": quick(robust, factors=2, **options),
        }
    return variants


def pancreas():
    curves = fm.read_curves(real_data("maldi_pancreas") / "spectra.csv.gz")
    return curves, curves.covariates["status"].to_numpy()


def pancreas_in_block():
    (curves, y), ours = pancreas(), spectra_variants()
    splits = [list(StratifiedKFold(4, shuffle=True, random_state=r).split(y, y)) for r in range(5)]
    figures = averaged([cross_predict(ours, peers(True), curves, y, folds) for folds in splits])
    ridges = np.array([pair for name, pair in figures.items() if name.startswith("ridge")])

    def meets(auc, loss):
        return auc >= ridges[:, 0].max() + 0.02 and loss < ridges[:, 1].min()

    target = "ridge's AUC + 0.02, lower log loss"
    yield from report("Pancreas, 5 x 4-fold", "AUC", figures, ours, target, meets)
    caveat = "0.82 to 0.87, on a wider mass range; this file's block means were already removed"
    yield Row("Pancreas: the paper's AUC", "", caveat)


def pancreas_new_block():
    """The blocks' shares of cancer run from 38% to 81%, so the training shares lean the wrong way
    for the block left out. Both priors are reported, and a ridge regression with equal weights.
    """
    curves, y = pancreas()
    others = peers(True)
    balanced = {"logisticregressioncv__class_weight": "balanced"}
    others["ridge logistic, balanced"] = clone(others["ridge logistic"]).set_params(**balanced)
    folds = list(LeaveOneGroupOut().split(y, y, curves.covariates["block"]))
    for priors, name, rivals in (
        ("uniform", "equal priors", others),
        (None, "training shares", {}),
    ):
        ours, title = spectra_variants(priors=priors), f"Pancreas, one block out, {name}"
        figures = averaged([cross_predict(ours, rivals, curves, y, folds, "1|block")])
        yield from report(title, "AUC", figures, ours, "AUC 0.79", lambda auc, _: auc >= 0.79)


def phoneme():
    curves = fm.read_curves(real_data("phoneme") / "log_periodogram.csv.gz")
    y, split = (curves.covariates[name].to_numpy() for name in ("phoneme", "split"))
    folds = [(np.flatnonzero(split == "train"), np.flatnonzero(split == "test"))]
    ours = {
        "Gaussian, MCMC": sampled(),
        "5 factors": quick(factors=5),
        "speaker effects": quick(formula="~ (1 | speaker)"),
        "robust": quick(robust=True),
        "variances by class": quick(variance_by_class=True),
        "PCA basis": quick(basis=fm.PCA()),
        "spline basis": quick(basis=fm.Spline()),
    }
    figures = averaged([cross_predict(ours, peers(False), curves, y, folds, "1|speaker")])
    # held_out_log_loss_ takes a new speaker's curves one by one, but the test takes them jointly.
    train = curves[split == "train"]
    splitter = GroupShuffleSplit(1, test_size=0.25, random_state=0)
    inner = list(splitter.split(train.values, groups=train.covariates["speaker"]))
    quick_ones = {name: clone(m).set_params(inference="variational") for name, m in ours.items()}
    losses = averaged([cross_predict(quick_ones, {}, train, y[split == "train"], inner)])
    best = min(ours, key=lambda name: losses[name][1])
    chosen = f"chosen on a quarter of the training speakers ({best})"
    figures[chosen], ours[chosen] = figures[best], ours[best]
    yield from report("Phoneme", "accuracy", figures, ours, "0.92", lambda hits, _: hits >= 0.92)


def digits():
    data = load_digits()
    folds = list(StratifiedKFold(3, shuffle=True, random_state=0).split(data.target, data.target))
    ours = {
        "Gaussian, MCMC": sampled(),
        "5 factors": quick(factors=5),
        "variances by class": quick(variance_by_class=True),
        "robust": quick(robust=True),
        "PCA basis": quick(basis=fm.PCA()),
        "PCA basis, variances by class": quick(basis=fm.PCA(), variance_by_class=True),
    }
    run = cross_predict(ours, peers(False), fm.Curves(data.images), data.target, folds)
    yield from report("Digits as images, 3-fold", "accuracy", averaged([run]), ours)


def simulated():
    """Five data sets each, with four blocks for training and two new ones for testing."""
    folds = [(np.arange(192), np.arange(192, 288))]
    studies = {
        "block effects": ({"block_sd": 2.0}, sampled(formula=BLOCKS), "blocks ignored", sampled()),
        "outlying regions": (
            {"outliers": 0.3},
            sampled(robust=True, formula=BLOCKS),
            "Gaussian",
            sampled(formula=BLOCKS),
        ),
    }
    for title, (design, model, name, plain) in studies.items():
        runs = []
        for seed in range(5):
            curves = fm.simulate.labelled_spectra(288, 256, blocks=6, seed=seed, **design)
            y = curves.covariates["status"].to_numpy()
            runs.append(cross_predict({"ours": model, name: plain}, {}, curves, y, folds))
        figures = averaged(runs)
        ours, other = (
            f"AUC {figures[k][0]:.3f}, log loss {figures[k][1]:.3f}" for k in ("ours", name)
        )
        met = bool(figures["ours"][0] > figures[name][0] and figures["ours"][1] < figures[name][1])
        yield Row(f"Simulated {title}", ours, f"{other} ({name})", "", "better", met)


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
    model, kind = fm.FMMClassifier(robust, formula=BLOCKS), "robust" if robust else "Gaussian"
    cold = timed(lambda: model.fit(curves, "status"))[0]
    met = cold < 1.2 * seconds and peak_gigabytes() < 2
    target = f"about {seconds} s, under 2 GB"
    yield Row(f"Default {kind} fit, 192 x 6,654", f"{cold:.0f} s", "", "", target, met, cold)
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
    speed_gaussian,
    speed_robust,
    pancreas_in_block,
    pancreas_new_block,
    phoneme,
    digits,
    simulated,
]
