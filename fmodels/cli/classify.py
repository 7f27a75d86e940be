"""Train a classifier, or apply a saved one to new curves."""

import argparse

import pandas as pd

import fmodels as fm
from fmodels.cli.outputs import Outputs
from fmodels.report import write_csv


def train(options: argparse.Namespace, curves: "fm.Curves", outputs: Outputs) -> None:
    classifier = fm.FMMClassifier(formula=options.formula, random_state=options.seed)
    classifier.fit(curves, options.label).save(outputs.path(".nc"))
    print(f"Trained on {len(curves)} curves of {len(classifier.classes_)} classes.")
    for name, loss in classifier.held_out_log_loss_.items():
        print(f"  Held-out log loss, {name}: {loss:.3f}")
    weights = classifier.weights_["seen"].sort_values(ascending=False)
    print("  Weights: " + ", ".join(f"{name} {weight:.2f}" for name, weight in weights.items()))
    figure = curves.plot(by=options.label).get_figure(root=True)
    assert figure is not None
    figure.savefig(outputs.path(".png"), dpi=150)


def apply(options: argparse.Namespace, curves: "fm.Curves", outputs: Outputs) -> None:
    classifier = fm.load(options.apply, expect=fm.FMMClassifier)
    chances, classes = classifier.predict_proba(curves), classifier.classes_
    found = pd.DataFrame(chances, curves.covariates.index, [f"probability[{c}]" for c in classes])
    found.insert(0, "predicted", classes[chances.argmax(axis=1)])
    known = curves.covariates.drop(columns=found.columns, errors="ignore")
    write_csv(pd.concat([known, found], axis=1), outputs.path(".predictions.csv"))
    print(found["predicted"].value_counts().to_string(header=False))
