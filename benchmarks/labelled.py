"""Real classification tasks with fixed folds, and the peers' scores on them.

This file needs no fmodels, so that MiniRocket can have an environment of its own with aeon.
There, `python -m benchmarks.labelled` fills the folder $FMODELS_PEERS, which later runs read.
"""

import json
import os
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegressionCV, RidgeClassifierCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, StratifiedGroupKFold, StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from benchmarks.common import real_data

# The file, the label, and the column whose groups stay in one fold.
FILES = {
    "tecator": ("tecator/tecator.csv", "fat_over_20", None),
    "growth": ("growth/height.csv", "sex", None),
    "gunpoint": ("ucr_gunpoint/ucr_gunpoint.csv", "label", None),
    "pancreas": ("maldi_pancreas/spectra.csv.gz", "status", None),
    "dti cca": ("dti/cca.csv.gz", "case", "id"),
    "temperature": ("canadian_weather/temperature.csv", "region", None),
    "mayonnaise": ("mayonnaise/mayonnaise.csv.gz", "oil", None),
    "mco": ("mco_intact/mco_intact.csv", "group", None),
    "osuleaf": ("ucr_osuleaf/ucr_osuleaf.csv.gz", "label", None),
    "dti rcst": ("dti/rcst.csv", "case", "id"),
    "precipitation": ("canadian_weather/precipitation.csv", "region", None),
    "walking speed": ("grf_speed/curves.csv.gz", "condition", "id"),
    "photometry": ("photometry_cue/curves.csv.gz", "cs", "id"),
    "ocean a03": ("ocean_a03/temperature_gridded.csv", "region", None),
    "argo": ("ocean_argo/gridded.csv", "region", None),
    "phoneme": ("phoneme/log_periodogram.csv.gz", "phoneme", None),
}
TASKS = ["digits", *FILES]
DESIGN = TASKS[:7]  # the default's design was chosen on these
SIMPLE = ["logistic", "shrinkage LDA", "ridge", "1-NN", "SVM"]
STRONG = "MiniRocket"


def task(name):
    """The curves, their labels, and the data's own split or else four folds."""
    table, groups = pd.DataFrame(), None
    if name == "digits":
        x, y = load_digits().images, load_digits().target
    else:
        path, label, group = FILES[name]
        folder, file = path.split("/")
        table = pd.read_csv(real_data(folder) / file)
        table = table.drop_duplicates("spectrum") if "spectrum" in table else table
        x = table.filter(regex=r"^-?[\d.]+$").to_numpy(float)
        table, x = (part[~np.isnan(x).all(axis=1)] for part in (table, x))
        y, groups = np.unique(table[label], return_inverse=True)[1], table.get(group)
    if "split" in table:
        return x, y, [tuple(np.flatnonzero(table["split"] == s) for s in ("train", "test"))]
    splitter = StratifiedKFold if groups is None else StratifiedGroupKFold
    return x, y, list(splitter(4, shuffle=True, random_state=0).split(x, y, groups))


def scored(name, predict):
    """The accuracy, the log loss and the number of test curves.

    `predict` takes training curves, their labels and test curves, to labels and probabilities.
    """
    with warnings.catch_warnings(action="ignore"):
        x, y, folds = task(name)
        found = [predict(x[train], y[train], x[test]) for train, test in folds]
    labels, chances = (np.concatenate(parts) for parts in zip(*found, strict=True))
    truth = y[np.concatenate([test for _, test in folds])]
    return (
        float(np.mean(labels == truth)),
        log_loss(truth, chances, labels=np.unique(y)),
        len(truth),
    )


def peer(name):
    """A peer gets flat curves, with gaps interpolated. Its scores are calibrated if need be."""

    def predict(train, y, test):
        train, test = (
            pd.DataFrame(x.reshape(len(x), -1)).interpolate(axis=1, limit_direction="both").values
            for x in (train, test)
        )
        if name == STRONG:
            from aeon.transformations.collection.convolution_based import MiniRocket

            rocket = MiniRocket(random_state=0).fit(train)
            train, test = (rocket.transform(x).astype(float) for x in (train, test))
        if name != "1-NN":
            scaler = StandardScaler().fit(train)
            train, test = scaler.transform(train), scaler.transform(test)
        if name == "logistic" and train.shape[1] > len(train):
            axes = np.linalg.qr(np.asarray(train, float).T)[0]  # loses nothing, and saves time
            train, test = train @ axes, test @ axes
        model = {
            "logistic": LogisticRegressionCV(Cs=9, cv=3, scoring="neg_log_loss"),
            "ridge": RidgeClassifierCV(np.logspace(-4, 4, 17)),
            "shrinkage LDA": LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
            "1-NN": KNeighborsClassifier(1),
            "SVM": GridSearchCV(SVC(), {"C": [1, 10, 100]}, cv=3),
            STRONG: RidgeClassifierCV(np.logspace(-3, 3, 10)),
        }[name].fit(train, y)
        labels, model = model.predict(test), getattr(model, "best_estimator_", model)
        if name not in SIMPLE[:2]:
            folds = int(np.clip(np.bincount(y).min(), 2, 3))
            model = CalibratedClassifierCV(model, cv=folds, ensemble=False).fit(train, y)
        return labels, model.predict_proba(test)

    return predict


def peer_scores(name):
    """Each peer's `scored`. MiniRocket is left out if it is neither installed nor stored."""
    folder = os.environ.get("FMODELS_PEERS")
    path = folder and Path(folder) / f"{name}.json"
    found = json.loads(path.read_text()) if path and path.exists() else {}
    for rival in SIMPLE + [STRONG] * bool(find_spec("aeon")):
        if rival not in found:
            found[rival] = scored(name, peer(rival))
    if path:
        path.write_text(json.dumps(found))
    return found


if __name__ == "__main__":
    for each in TASKS:
        print(each, peer_scores(each), flush=True)
