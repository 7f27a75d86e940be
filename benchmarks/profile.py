"""ProfileFCAR: speed, and Tables 1 to 3 and the power comparison of Kim (2026)."""

import warnings
from itertools import product

import numpy as np
from scipy import optimize, spatial

import fmodels as fm
from benchmarks.common import Row, cold_and_warm, peak_gigabytes, timed

RUNS = 500
SIDES, RHOS = (10, 20, 30, 40), (0, 0.3, 0.6, 0.9, 0.99)
# The paper's figures, by b and rho, for n = 100, 400, 900 and 1,600.
PAPER_COVARIANCE = {  # naive, then Algorithm 1, in thousandths
    2: [
        (127, 128, 31, 31, 14, 14, 8, 8),
        (136, 135, 34, 32, 16, 14, 9, 8),
        (191, 142, 61, 34, 40, 15, 31, 8),
        (601, 157, 395, 38, 357, 17, 351, 9),
        (1372, 154, 1849, 38, 1990, 17, 2052, 10),
    ],
    4: [
        (37, 37, 9, 9, 4, 4, 2, 2),
        (38, 36, 10, 9, 5, 4, 3, 2),
        (63, 40, 26, 10, 20, 5, 17, 2),
        (269, 46, 225, 10, 228, 5, 224, 3),
        (701, 44, 1063, 11, 1207, 5, 1321, 3),
    ],
}
PAPER_RHO = {  # mean squared error, then coverage, in thousandths
    2: [
        (4, 968, 1, 964, 0, 978, 0, 968),
        (6, 916, 1, 940, 1, 954, 0, 952),
        (4, 868, 1, 924, 0, 940, 0, 946),
        (1, 882, 0, 910, 0, 938, 0, 922),
        (0, 908, 0, 922, 0, 928, 0, 950),
    ],
    4: [
        (6, 972, 1, 976, 1, 962, 0, 962),
        (11, 930, 2, 956, 1, 952, 1, 950),
        (7, 930, 2, 944, 1, 926, 0, 950),
        (2, 912, 0, 936, 0, 942, 0, 954),
        (0, 958, 0, 918, 0, 964, 0, 962),
    ],
}
PAPER_MEAN = {
    2: [(8, 2, 1, 1), (12, 3, 1, 1), (21, 5, 2, 1), (82, 20, 9, 5), (818, 205, 91, 50)],
    4: [(4, 1, 0, 0), (6, 1, 1, 0), (10, 2, 1, 1), (40, 11, 4, 3), (370, 94, 43, 24)],
}


def irregular_graph(n):
    """The Delaunay neighbours of random points, much like a map of counties."""
    triangles = spatial.Delaunay(np.random.default_rng(0).random((n, 2))).simplices
    return fm.Graph.from_edges(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), range(n))


def dense_alternating(y, w, tolerance=1e-4, eigenvalues=False):
    """Algorithm 1 in plain NumPy: rho, the covariance, its components and rho's standard error.

    Each likelihood takes a dense determinant, unless `eigenvalues` finds the spectrum once.
    """
    d, y, rho = np.maximum(w.sum(axis=1), 1), y - y.mean(axis=0), 0.0
    spectrum = np.linalg.eigvalsh(w / np.sqrt(np.outer(d, d))) if eigenvalues else None
    near = w @ y
    for _ in range(100):
        gamma = np.cov((y * d[:, None] - rho * near) / np.sqrt(d)[:, None], rowvar=False, ddof=0)
        variances, axes = (part[..., ::-1] for part in np.linalg.eigh(gamma))
        count = 1 + np.searchsorted(np.cumsum(variances), 0.95 * variances.sum())
        scores = axes[:, :count] / np.sqrt(variances[:count])
        slope = np.sum((y @ scores) * (near @ scores))

        def loss(rho, count=count, slope=slope):
            if spectrum is None:
                return -(count * np.linalg.slogdet(np.diag(d) - rho * w)[1] + rho * slope) / 2
            return -(count * np.log1p(-rho * spectrum).sum() + rho * slope) / 2

        previous = rho
        rho = optimize.minimize_scalar(loss, bounds=(-1, 1), options={"xatol": tolerance / 10}).x
        if abs(rho - previous) < tolerance:
            break
    curvature = (loss(rho + 1e-4) - 2 * loss(rho) + loss(rho - 1e-4)) / 1e-8
    return rho, gamma, count, curvature**-0.5


def against_dense():
    graph = fm.Graph.lattice(50, 50)
    curves = fm.simulate.fcar_curves(graph, 0.6, points=365, components=365).curves
    w = graph.adjacency.toarray()
    plain = timed(lambda: dense_alternating(curves.values, w))[0]
    clever = timed(lambda: dense_alternating(curves.values, w, eigenvalues=True))[0]
    for method in ("reml", "alternating"):

        def fit(method=method):  # a new graph, so that its preparation counts
            fm.ProfileFCAR("~ 1", fm.Graph.lattice(50, 50), method=method).fit(curves).interval()

        cold, ours = cold_and_warm(fit, 5)
        peer = f"{plain:.1f} s (dense NumPy; {clever:.1f} s if it finds the spectrum once)"
        ratio = f"{plain / ours:.0f}x ({clever / ours:.1f}x)"
        yield Row(
            f"ProfileFCAR 2,500 x 365, {method}",
            f"{ours:.2f} s",
            peer,
            ratio,
            "30x",
            plain / ours >= 30,
            cold,
        )


def large_map():
    for name, graph in (
        ("lattice", fm.Graph.lattice(250, 400)),
        ("irregular map", irregular_graph(100_000)),
    ):
        curves = fm.simulate.fcar_curves(graph, 0.9, points=100, components=99).curves
        cold, (low, high) = timed(lambda: fm.ProfileFCAR("~ 1", graph).fit(curves).interval())  # noqa: B023
        found = f"{cold:.0f} s; rho 0.9 put at {low:.4f} to {high:.4f}"
        met = cold < 33 and peak_gigabytes() < 2
        yield Row(
            f"ProfileFCAR 100,000 x 100, {name}", found, "", "", "about 30 s, under 2 GB", met, cold
        )


def fit_all(graph, datasets, method="reml"):
    with warnings.catch_warnings(action="ignore", category=fm.ConvergenceWarning):
        return fm.fit_many(fm.ProfileFCAR("~ 1", graph, method=method), datasets, progress=False)


def coverage(fits, rho):
    return np.mean([low <= rho <= high for low, high in (fit.interval() for fit in fits)])


def tables():
    """Each cell gives errors of the covariance (naive, Algorithm 1), of rho and of the mean."""
    for column, side in enumerate(SIDES):
        graph = fm.Graph.lattice(side, side, torus=True)
        for cell, (b, (row, rho)) in enumerate(product((2, 4), enumerate(RHOS))):
            seeds = range((10 * column + cell) * RUNS, (10 * column + cell + 1) * RUNS)
            samples = [fm.simulate.fcar_curves(graph, rho, decay=b, seed=seed) for seed in seeds]
            datasets, truth = [sample.curves for sample in samples], samples[0].covariance
            default, papers = fit_all(graph, datasets), fit_all(graph, datasets, "alternating")
            naive = np.mean(
                [np.square(4 * np.cov(c.values.T, ddof=0) - truth).mean() for c in datasets]
            )
            modelled = np.mean([np.square(fit.covariance.values - truth).mean() for fit in papers])
            error = np.mean([(fit.rho - rho) ** 2 for fit in papers])
            mean = np.mean([np.square(curves.values.mean(axis=0)).mean() for curves in datasets])
            ours = (naive, modelled, error, coverage(papers, rho), mean)
            pair = slice(2 * column, 2 * column + 2)
            theirs = (
                *PAPER_COVARIANCE[b][row][pair],
                *PAPER_RHO[b][row][pair],
                PAPER_MEAN[b][row][column],
            )
            covered = coverage(default, rho)
            yield Row(
                f"n = {side**2}, b = {b}, rho = {rho}",
                " / ".join(f"{value:.3f}" for value in ours) + f"; REML covers {covered:.3f}",
                " / ".join(f"{value / 1000:.3f}" for value in theirs),
                target="0.92 to 0.98",
                met=0.92 <= covered <= 0.98,
            )


def full_rank():
    graph = irregular_graph(150)
    for points in (41, 301):
        found = []
        for cell, rho in enumerate(RHOS):
            options = {"points": points, "components": points - 1, "mean": 10 + np.arange(points)}
            seeds = range(cell * RUNS, (cell + 1) * RUNS)
            samples = [fm.simulate.fcar_curves(graph, rho, seed=seed, **options) for seed in seeds]
            # The last point repeats the first, so dropping it leaves full rank.
            datasets = [fm.Curves(sample.curves.values[:, :-1]) for sample in samples]
            found.append(coverage(fit_all(graph, datasets), rho))
        name = f"Coverage, irregular map of 150, full rank, T = {points - 1}, at each rho"
        met = 0.92 <= min(found) <= max(found) <= 0.98
        yield Row(
            name, ", ".join(f"{value:.3f}" for value in found), target="0.92 to 0.98", met=met
        )


def power():
    for side, b in product((10, 20), (2, 4)):
        graph, rates = fm.Graph.lattice(side, side, torus=True), []
        for rho in (0, 0.1, 0.2, 0.3):
            seeds = range((10 * side + b) * RUNS, (10 * side + b + 1) * RUNS)
            datasets = [fm.simulate.fcar_curves(graph, rho, decay=b, seed=s).curves for s in seeds]
            pairs = zip(
                fit_all(graph, datasets), fit_all(graph, datasets, "alternating"), strict=True
            )
            pvalues = [
                (ours.test().pvalue, theirs.test().pvalue, ours.moran().pvalue)
                for ours, theirs in pairs
            ]
            rates.append(np.mean(np.array(pvalues) < 0.05, axis=0))
        reml, wald, moran = (
            ", ".join(f"{rate:.3f}" for rate in test) for test in np.transpose(rates)
        )
        error = 2.58 * np.sqrt(0.05 * 0.95 / RUNS)
        yield Row(
            f"Rejections at rho 0, 0.1, 0.2, 0.3: n = {side**2}, b = {b}",
            f"REML {reml}; Algorithm 1 {wald}",
            f"Moran's I {moran}",
            target=f"size 0.05 ± {error:.3f}",
            met=abs(rates[0][0] - 0.05) <= error,
        )


BENCHMARKS = [against_dense, large_map, tables, full_rank, power]
