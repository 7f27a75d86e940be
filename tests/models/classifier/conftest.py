import warnings

import numpy as np
import pytest

import fmodels as fm


@pytest.fixture(scope="session")
def spectra():
    """Training curves of four blocks, more from those blocks, and a fifth block."""
    curves = fm.simulate.labelled_spectra(300, 128, blocks=5, effect=1.5)
    new, held = curves.covariates["block"].to_numpy() == 5, np.arange(300) % 8 >= 6
    return curves[~new & ~held], curves[~new & held], curves[new]


@pytest.fixture(scope="session")
def sampled(spectra):
    model = fm.FMMClassifier(formula="~ (1 | block)", warmup=300, draws=1000, thin=1)
    with warnings.catch_warnings(action="ignore", category=fm.ConvergenceWarning):
        return model.fit(spectra[0], "status")
