"""The paragraph for a paper's methods section."""

import platform
from importlib.metadata import version

import fmodels
from fmodels.report.results import Results
from fmodels.results import SampledFit

_FLIPS = (
    "De Santis, Goeman, Hemerik, Davenport and Finos (2025). Inference in generalized linear "
    "models with robustness to misspecified variances. Journal of the American Statistical "
    "Association. doi:10.1080/01621459.2025.2491775."
)


def paragraph(results: Results) -> str:
    study, fit = results.study, results.study.fit
    sentences = [study.method, f"Its terms were {study.formula.rpartition('~')[2].strip()}."]
    if isinstance(fit, SampledFit):
        run = fit.chains.settings
        sentences.append(
            f"{run.chains} chains gave {run.draws} draws each, after {run.warmup} warm-up sweeps; "
            f"the largest R-hat was {fit.diagnostics['r_hat'].max():.3f}."
        )
    if study.learned:
        sentences.append(
            "The covariance along the curve was estimated from the residual curves, and the "
            "intervals allow for its degrees of freedom."
        )
    sentences.append(
        "Means are averaged over the other covariates. Bands are simultaneous at 95%, over the "
        "whole domain and over all the levels or pairs of a factor."
    )
    for method in dict.fromkeys(test.method for test in results.tests):
        terms = ", ".join(test.term for test in results.tests if test.method == method)
        sentences.append(f"The test of {terms} used {method}.")
    if any(len(test.local) > 1 for test in results.tests):
        sentences.append(
            "Resampled tests took the strongest evidence over the raw, smoothed and whitened "
            "curves, and their p-values allow for that search."
        )
    return " ".join([*sentences, f"The software was fmodels {fmodels.__version__}."])


def references(results: Results) -> list[str]:
    flipped = any(test.method.startswith("sign flips") for test in results.tests)
    return [results.study.citation, *[_FLIPS] * flipped]


def provenance(results: Results) -> str:
    fit = results.study.fit
    seed = fit.chains.seed if isinstance(fit, SampledFit) else getattr(fit, "seed", 0)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "pandas"))
    return (
        f"fmodels {fmodels.__version__}, Python {platform.python_version()}, {libraries}. "
        f"The fit's seed was {seed}, and the tests' seed 0."
    )
