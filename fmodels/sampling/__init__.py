"""One sampling loop for every model, with its kernels' building blocks and diagnostics."""

from fmodels.sampling.cache import enable_cache
from fmodels.sampling.chains import Chains, Clock, Job, Kernel, Settings
from fmodels.sampling.diagnostics import ConvergenceWarning
from fmodels.sampling.driver import sample

__all__ = [
    "Chains",
    "Clock",
    "ConvergenceWarning",
    "Job",
    "Kernel",
    "Settings",
    "enable_cache",
    "sample",
]
