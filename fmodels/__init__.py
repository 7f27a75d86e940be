"""Regression, ANOVA and classification for data whose observations are whole functions."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each name is imported on first use, which keeps `import fmodels` instant.
_EXPORTS = {
    "data": [
        "Curves",
        "DataWarning",
        "Graph",
        "InputError",
        "Observations",
        "read_curves",
        "read_graph",
        "read_long",
        "read_observations",
        "read_table",
    ],
    "bases": ["PCA", "Fourier", "Identity", "Spline", "Wavelet"],
    "sampling": ["ConvergenceWarning", "enable_cache"],
    "results": ["Effect", "Event", "Fit"],
    "models.mixed": ["FCAR", "FMM"],
    "models.profile": ["ProfileFCAR"],
    "models.classifier": ["FMMClassifier"],
    "models.gmrf": ["Besag", "GMRFAnova", "Matern", "RandomWalk"],
    "models.dirichlet": ["GPAnova", "HDPAnova", "NestedHDPAnova", "SDPAnova"],
    "batch": ["FailedFit", "fit_many"],
    "loading": ["load"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
_MODULES = ["datasets", "simulate"]

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
