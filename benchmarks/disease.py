"""Disease maps: published analyses, held-out counts, simulated truth, and mgcv's time."""

import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg, optimize, sparse, special, stats

import fmodels as fm
from benchmarks.common import Row, peak_gigabytes, real_data, timed
from benchmarks.gmrf import run_r
from fmodels.simulate import area_counts

# The seconds that bam took, and then its fitted means. Rows without a count are predicted.
BAM = """
d <- read.csv("cells.csv"); e <- read.csv("edges.csv")
d$area <- factor(d$area); nb <- split(e$to, factor(e$from, levels(d$area)))
form <- y ~ offset(log(size)) + {covariates} s(t, k = {trend}, bs = "cr") +
  s(area, bs = "mrf", xt = list(nb = nb)) + s(area, bs = "re") +
  ti(area, t, bs = c("mrf", "cr"), xt = list(list(nb = nb), NULL), k = c({areas}, {times}))
time <- system.time(fit <- bam(form, {family}, d, discrete = TRUE))
cat(time[["elapsed"]], {extra}, predict(fit, d, type = "response"), "\\n")
"""


def read(name, file="data.csv"):
    folder = real_data(name)
    return pd.read_csv(folder / file), fm.read_graph(folder / "edges.csv")


def bam(graph, cells, **settings):
    """`cells` has the columns area, t, size and y, and any covariates."""
    edges = pd.DataFrame(np.transpose(graph.adjacency.nonzero()) + 1, columns=["from", "to"])
    cells = cells.assign(area=graph.locate(cells, "area", unique=False) + 1)
    settings = {"covariates": "", "family": "poisson", "extra": "0"} | settings
    printed = run_r(BAM.format(**settings), cells=cells, edges=edges)
    return None if printed is None else printed[0]


def interval(effect):
    lower, upper = effect.band(simultaneous=False).to_array().to_numpy()
    return f"{float(effect.mean):.3g} ({lower:.3g}, {upper:.3g})"


def cold_fit(model, data):
    start = time.process_time()
    seconds, fit = timed(lambda: model.fit(data, progress=False))
    return fit, seconds, f"{seconds:.0f} s, {time.process_time() - start:.0f} s of CPU"


def scotland_accuracy():
    table, graph = read("scotland_lip")
    blank = table.assign(cases=table.cases.where(table.id != "western.isles"))
    for prior in (fm.BYM2(graph), fm.Besag(graph)):
        model = fm.GMRFAnova("~ 1", prior, "poisson", exposure="expected", constant="~ AFF")
        name = type(prior).__name__
        slope = model.fit(fm.Observations(table, "id", "cases"), progress=False).effect("AFF")
        close = bool(abs(slope.mean - 4.47) < slope.sd / 2)
        title, peer = f"Lip cancer, {name}: slope of AFF", "GeoBUGS 4.47 (2.04, 6.78)"
        yield Row(title, interval(slope), peer, "", "within half an sd", close)
        risk = model.fit(fm.Observations(blank, "id", "cases"), progress=False)
        risk = risk.relative_risk("western.isles")
        yield Row(f"Lip cancer, {name}: risk of the Western Isles, left blank", interval(risk))


def glasgow():
    table, graph = read("glasgow_respiratory")
    options = {"exposure": "expected", "constant": "~ pm10 + jsa + price", "area": "id"}
    model = fm.GMRFAnova("~ 1", family="poisson", graph=graph, **options)
    data = fm.Observations(table, "year", "observed")
    fit, seconds, ours = cold_fit(model, data)
    names = {"id": "area", "year": "t", "expected": "size", "observed": "y"}
    sizes = {"trend": 5, "areas": len(graph), "times": 5, "covariates": "pm10 + jsa + price +"}
    peer = bam(graph, table.rename(columns=names), **sizes)
    text = "no R with mgcv" if peer is None else f"mgcv {peer[0]:.0f} s"
    yield Row("Glasgow, 271 zones x 5 years", ours, text, "", "about 15 s", seconds < 18, seconds)
    published = {"pm10": "0.033 (0.022, 0.045)", "jsa": "0.067", "price": "-0.194"}
    for name, value in published.items():
        yield Row(f"Glasgow: {name}", interval(fit.effect(name)), f"CARBayesST {value}")
    for start in ("stationary", "of one innovation"):
        slopes = ", ".join(f"{slope:.3f}" for slope in leroux_slopes(table, graph, start))
        yield Row(f"Glasgow: one Leroux AR(1) field whose first year is {start}", "", slopes)


def leroux_slopes(table, graph, start):
    """The published model, by dense REML on the log ratios, which have about 80 cases each."""
    table = table.assign(area=graph.locate(table, "id", unique=False)).sort_values(["year", "area"])
    y, x = np.log(table.observed / table.expected), table[["pm10", "jsa", "price"]].assign(one=1)
    values, vectors = np.linalg.eigh(np.diag(graph.degree) - graph.adjacency.toarray())

    def solve(theta):
        near, rho = special.expit(theta[1:])
        steps = np.eye(5) - rho * np.eye(5, k=-1)
        steps[0, 0] = np.sqrt(1 - rho**2) if start == "stationary" else 1
        across = np.exp(theta[0]) * vectors / (1 - near + near * values) @ vectors.T
        whole = np.kron(np.linalg.inv(steps.T @ steps), across) + np.diag(1 / table.observed)
        root = linalg.cholesky(whole, lower=True)
        white = linalg.solve_triangular(root, np.c_[x, y], lower=True)
        r = np.linalg.qr(white, mode="r")
        loss = np.log(root.diagonal()).sum() + np.log(abs(r.diagonal()[:-1])).sum()
        return loss + r[-1, -1] ** 2 / 2, np.linalg.solve(r[:-1, :-1], r[:-1, -1])[:3]

    return solve(optimize.minimize(lambda theta: solve(theta)[0], [-3, 0, 1], tol=0.01).x)[1]


def flu():
    """A tenth of the cells are held out."""
    table, graph = read("flu_bybw", "data.csv.gz")
    held = np.random.default_rng(0).random(len(table)) < 0.1
    data = fm.Observations(table.assign(cases=table.cases.mask(held)), "t", "cases")
    alone = fm.GMRFAnova("~ 1", family="negative_binomial", exposure="pop_frac")
    model, cases = replace(alone, graph=graph, area="id"), table.cases.to_numpy(float)

    def scores(fit, values):
        each = fit.study.response.log_likelihood(values, 200)
        return special.logsumexp(each, axis=0) - np.log(len(each))

    fit, seconds, ours = cold_fit(model, data)
    more, peak = timed(fit.risk_table)[0], peak_gigabytes()
    title, met = "Influenza, 140 districts x 416 weeks", seconds < 200 and peak < 4
    yield Row(title, f"{ours}; {more:.0f} s for the risks", "", "", "3 minutes, 4 GB", met, seconds)
    best, others = scores(fit, cases)[held], {}
    others["a map plus a trend"] = scores(
        replace(model, interaction=None).fit(data, 0, False), cases
    )
    others["independent areas"] = np.zeros(len(table))
    for rows in table.groupby("id").indices.values():
        if np.nansum(data.values[rows]):  # a district without a case keeps a perfect score
            with warnings.catch_warnings(action="ignore", category=fm.ConvergenceWarning):
                own = replace(alone, prior=fm.AR1()).fit(
                    data[rows], 0, False, integration="mode", draws=200
                )
            others["independent areas"][rows] = scores(own, cases[rows])
    for name, other in others.items():
        gain = best - other[held]
        text = f"gain {gain.mean():.4f}, se {gain.std() / np.sqrt(len(gain)):.4f}"
        title, peer = "Influenza: log score of a held-out cell", f"{name} {other[held].mean():.4f}"
        yield Row(title, f"{best.mean():.4f}", peer, text, "higher", bool(gain.mean() > 0))


def flu_peer():
    """The same cells under mgcv, whose interaction is of 20 maps by 40 curves."""
    table, graph = read("flu_bybw", "data.csv.gz")
    held = np.random.default_rng(0).random(len(table)) < 0.1
    cells = {"area": table.id, "t": table.t, "size": table.pop_frac, "y": table.cases.mask(held)}
    sizes = {"trend": 100, "areas": 20, "times": 40}
    peer = bam(
        graph, pd.DataFrame(cells), family="nb()", extra="fit$family$getTheta(TRUE)", **sizes
    )
    if peer is not None:
        size, means = peer[1], peer[2:]
        score = stats.nbinom.logpmf(table.cases, size, size / (size + means))[held].mean()
        yield Row("Influenza, mgcv", "", f"{peer[0]:.0f} s; held-out log score {score:.4f}")


def sparse_counts(runs=8):
    """On the Scottish districts, islands included, with 0.7 expected cases a cell."""
    graph = read("scotland_lip")[1]
    apart = fm.Graph.from_adjacency(sparse.csr_array((len(graph),) * 2), graph.ids)
    alone = fm.GMRFAnova("~ 1", family="poisson", exposure="expected")
    models = {"ours": graph, "areas without neighbours, about a common trend": apart}
    errors, covered = {name: [] for name in [*models, "areas fitted one by one"]}, []
    for seed in range(runs):
        data, truth = area_counts(graph, expected=0.7, seed=seed)
        risk = truth["risk"].ravel()
        for name, own in models.items():
            found = replace(alone, graph=own, area="area").fit(data, seed, False).risk_table()
            errors[name].append(np.mean((found["mean"] - risk) ** 2))
            if own is graph:
                covered.append(np.mean((found["lower"] < risk) & (risk < found["upper"])))
        with warnings.catch_warnings(action="ignore", category=fm.ConvergenceWarning):
            fits = [
                alone.fit(data[data.table.area == a], seed, False, draws=200) for a in graph.ids
            ]
        medians = np.ravel([fit.curve({}).draws.median("draw") for fit in fits])
        errors["areas fitted one by one"].append(np.mean((medians - risk) ** 2))
    title, share = f"Sparse counts, 56 areas x 12 periods, {runs} runs", np.mean(covered)
    ours = f"{share:.3f}, se {np.std(covered, ddof=1) / np.sqrt(runs):.3f}"
    yield Row(f"{title}: pointwise coverage", ours, target="at least 0.92", met=bool(share >= 0.92))
    ours, *others = (np.sqrt(np.mean(values)) for values in errors.values())
    for name, other in zip(list(errors)[1:], others, strict=True):
        figures = f"{ours:.3f}", f"{name} {other:.3f}", f"{ours / other:.2f}"
        yield Row(f"{title}: RMSE of the risks", *figures, "at most 0.8", bool(ours < 0.8 * other))


BENCHMARKS = [scotland_accuracy, glasgow, flu, flu_peer, sparse_counts]
