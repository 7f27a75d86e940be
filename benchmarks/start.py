"""What a user waits for: whole processes, from the first import to the answer."""

import os
import subprocess
import sys
import tempfile
from statistics import median

import pandas as pd

import fmodels as fm
from benchmarks.common import Row, real_data, timed
from benchmarks.gmrf import run_r

SMALL = """
import numpy as np, fmodels as fm
n, points = {size}
values = np.random.default_rng(0).normal(size=(n, points)).cumsum(axis=1)
fit = fm.{model}.fit(fm.Curves(values, covariates={{"g": ["a", "b"] * (n // 2)}}), progress=False)
fit.effect(fit.terms[1]).band()
"""
SPM1D = """
import numpy as np, spm1d
values = np.random.default_rng(0).normal(size=(20, 101)).cumsum(axis=1)
spm1d.stats.ttest2(values[::2], values[1::2], equal_var=True).inference(0.05)
"""
MODELS = {
    "FMM": 'FMM("~ g")',
    "FCAR": 'FCAR("~ g", fm.Graph.lattice(2, n // 2))',
    "ProfileFCAR": 'ProfileFCAR("~ g", fm.Graph.lattice(2, n // 2))',
    "GMRFAnova": 'GMRFAnova("~ g")',
    "GPAnova": 'GPAnova("g")',
}
ANALYSIS = """
import fmodels as fm
fit = fm.FMM({formula!r}).fit(fm.read_curves({path!r}), progress=False)
fit.test({term!r}).regions(), fit.contrasts({term!r}).regions()
"""
PFFR = """
if (!suppressMessages(require("refund", quietly = TRUE))) quit()
d <- read.csv("covariates.csv"); d$id <- factor(d$id); d$y <- as.matrix(read.csv("values.csv"))
d$male <- if (is.null(d$sex)) 0 else as.numeric(d$sex == "male")
cat(system.time(pffr({formula}, data = d, algorithm = "bam"))[["elapsed"]])
"""
STUDIES = {
    "dti/cca.csv.gz": (
        "~ case + sex + (1 | id)",
        "case",
        'y ~ case + male + s(id, bs = "re"), discrete = TRUE',
    ),
    "photometry_cue/curves.csv.gz": (
        "~ cs + (cs | id)",
        "cs",
        'y ~ cs + s(id, bs = "re") + s(id, cs, bs = "re")',  # bam cannot discretise this
    ),
}


def seconds(*scripts, repeats=3):
    """The median time of each script as a process. They run in turn, from an empty cache."""
    times = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as home:
            environment = os.environ | {"XDG_CACHE_HOME": home}
            environment.pop("JAX_COMPILATION_CACHE_DIR", None)

            def run(script, environment=environment):
                command = [sys.executable, "-W", "ignore", "-c", script]
                return timed(lambda: subprocess.run(command, env=environment, check=True))[0]

            times.append([run(script) for script in scripts])
    return [median(column) for column in zip(*times, strict=True)]


def small_fits():
    for name, model in MODELS.items():
        sizes = (20, 101), (20, 101), (26, 120)
        scripts = (SMALL.format(model=model, size=size) for size in sizes)
        unit, *times = seconds("import jax", *scripts, repeats=5 if name == "FMM" else 1)
        cases = {"a first run": 2.5, "a second run": None, "then 26 x 120": 2.0}
        for (case, most), ours in zip(cases.items(), times, strict=True):
            cells = f"{ours:.1f} s", f"{unit:.2f} s (`import jax`)", f"{ours / unit:.1f}"
            aim = (f"at most {most}", ours <= most * unit) if most and name == "FMM" else ()
            yield Row(f"{name}, 20 x 101 with a band, {case}", *cells, *aim)
    if not subprocess.run([sys.executable, "-c", "import spm1d"], capture_output=True).returncode:
        yield Row("spm1d's t test on the same curves", "", f"{seconds(SPM1D)[0]:.1f} s")


def whole_analyses():
    """Our process reads, fits, tests and contrasts. The peer's time is that of its fit alone."""
    for file, (formula, term, in_r) in STUDIES.items():
        name = file.partition("/")[0]
        path = real_data(name).parent / file
        script = ANALYSIS.format(formula=formula, path=str(path), term=term)
        first, again = seconds(script, script, repeats=1)
        title = f"{name}: `{formula}`".replace("|", "\\|")
        ours = f"{first:.1f} s, and {again:.1f} s in a second run"
        curves = fm.read_curves(path)
        tables = {"covariates": curves.covariates, "values": pd.DataFrame(curves.values)}
        if (found := run_r(PFFR.format(formula=in_r), **tables)) is None:
            yield Row(title, ours, "pffr is not installed")
            continue
        peer = found.item()
        cells = f"pffr {peer:.1f} s", f"{first / peer:.2f}", "at most 0.5"
        yield Row(title, ours, *cells, first <= peer / 2)


BENCHMARKS = [small_fits, whole_analyses]
