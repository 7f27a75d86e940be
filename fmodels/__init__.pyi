from . import datasets, simulate
from .bases import PCA, Fourier, Identity, MatrixBasis, Polynomial, Spline, Wavelet
from .batch import FailedFit, fit_many
from .data import (
    Curves,
    DataWarning,
    Graph,
    InputError,
    Observations,
    read_curves,
    read_graph,
    read_long,
    read_observations,
    read_table,
)
from .inference import compare
from .loading import load
from .models.classifier import CombinedClassifier, FMMClassifier
from .models.dirichlet import GPAnova, HDPAnova, NestedHDPAnova, SDPAnova
from .models.gmrf import AR1, BYM2, IID, Besag, GMRFAnova, Matern, RandomWalk, expected_counts
from .models.mixed import FCAR, FMM
from .models.profile import ProfileFCAR
from .results import Effect, Effects, Event, Fit
from .sampling import ConvergenceWarning, enable_cache

__version__: str
__all__ = [
    "AR1",
    "BYM2",
    "FCAR",
    "FMM",
    "IID",
    "PCA",
    "Besag",
    "CombinedClassifier",
    "ConvergenceWarning",
    "Curves",
    "DataWarning",
    "Effect",
    "Effects",
    "Event",
    "FMMClassifier",
    "FailedFit",
    "Fit",
    "Fourier",
    "GMRFAnova",
    "GPAnova",
    "Graph",
    "HDPAnova",
    "Identity",
    "InputError",
    "Matern",
    "MatrixBasis",
    "NestedHDPAnova",
    "Observations",
    "Polynomial",
    "ProfileFCAR",
    "RandomWalk",
    "SDPAnova",
    "Spline",
    "Wavelet",
    "compare",
    "datasets",
    "enable_cache",
    "expected_counts",
    "fit_many",
    "load",
    "read_curves",
    "read_graph",
    "read_long",
    "read_observations",
    "read_table",
    "simulate",
]
