"""The figures of a test and of the checks."""

import textwrap

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fmodels.data import Curves
from fmodels.inference.checks import Checks
from fmodels.results import SampledFit, plots
from fmodels.results.plots import BLUE, COLOURS, RED, literal
from fmodels.sampling.diagnostics import MAX_RHAT

_SHOWN = 40  # curves


def plot_test(
    ax: Axes | None, local: dict[int, xr.DataArray], regions: pd.DataFrame, title: str, level: float
) -> Axes:
    own = local[0]
    if own.dims != ("t",):
        evidence = own.copy(data=-np.log10(own)).assign_attrs(
            long_name="-log10 of the adjusted p-value"
        )
        return plots.plot_field(ax, evidence, title, own <= 1 - level)
    ax, grid = plots.axes_or_new(ax), own["t"].to_numpy()
    ax.plot(grid, own, color=BLUE, label="at the point")
    narrow = [pvalues for reach, pvalues in local.items() if 0 < reach <= max(len(grid) / 16, 2)]
    if narrow:
        ax.plot(grid, np.min(narrow, axis=0), color=COLOURS[2], linewidth=1, label="near it")
    ax.axhline(1 - level, color="0.4", linewidth=0.7, linestyle="--")
    for claim, part in regions.groupby("claim"):
        for index, (start, end) in enumerate(zip(part["start"], part["end"], strict=True)):
            label, alpha = (
                None if index else f"an effect {claim}",
                0.3 if claim == "throughout" else 0.1,
            )
            ax.axvspan(start, end, color=RED, alpha=alpha, label=label)
    ax.set_yscale("log")
    ax.set_ylim(1.3, min(1e-3, 0.7 * min(float(p.min()) for p in local.values())))
    plots.label_axes(ax, own, title)
    plots.legend(ax)
    return ax


def plot_checks(checks: Checks, with_findings: bool = True) -> Figure:
    """The findings are written beneath the panels."""
    data = checks.study.data
    on_line = isinstance(data, Curves) and len(data.axes) == 1
    painters = (
        [_data, _replicate, _by_place, _correlation] if on_line else [_histograms, _by_fitted]
    )
    if isinstance(data, Curves) and not on_line:
        painters.append(_correlation)
    painters += [_outliers, _convergence]
    figure, axes = plots.panels(len(painters))
    for paint, ax in zip(painters, axes, strict=True):
        paint(ax, checks)
        ax.title.set_fontsize("medium")
    if on_line:
        limits = np.array([ax.get_ylim() for ax in axes[:2]])
        for ax in axes[:2]:
            ax.set_ylim(limits.min(), limits.max())
    if with_findings:
        width = int(12 * figure.get_figwidth())
        lines = [textwrap.fill(line, width) for line in checks.findings or ["Nothing looks wrong."]]
        text = figure.supxlabel(literal("\n".join(lines)), x=0.01, ha="left", size="medium")
        figure.set_figheight(figure.get_figheight() + 0.2 * (1 + text.get_text().count("\n")))
    return figure


def _lines(ax: Axes, checks: Checks, values: np.ndarray, title: str) -> None:
    data, (_, codes, _) = checks.study.data, checks.groups
    assert isinstance(data, Curves)
    for row in np.unique(np.linspace(0, len(values) - 1, _SHOWN).astype(int)):
        colour = COLOURS[codes[row] % len(COLOURS)]
        ax.plot(data.grid, values[row], color=colour, linewidth=0.6, alpha=0.6)
    plots.label_axes(ax, data.domain, title)


def _data(ax: Axes, checks: Checks) -> None:
    _lines(ax, checks, checks.values, "The data")


def _replicate(ax: Axes, checks: Checks) -> None:
    _lines(ax, checks, checks.replicates[0], "A replicate from the model")


def _by_place(ax: Axes, checks: Checks) -> None:
    data, (_, codes, levels) = checks.study.data, checks.groups
    assert isinstance(data, Curves)
    residuals, handles = pd.DataFrame(checks.values - checks.fitted).groupby(codes), []
    for code in range(min(len(levels), len(COLOURS))):
        mean, sd = residuals.mean().loc[code], residuals.std().loc[code]
        handles += ax.plot(data.grid, mean, color=COLOURS[code], linewidth=1)
        ax.plot(data.grid, np.c_[mean - sd, mean + sd], color=COLOURS[code], linewidth=0.6, ls=":")
    ax.axhline(0, color="0.4", linewidth=0.7)
    plots.label_axes(ax, data.domain, "Residuals by place: mean and sd", "residual")
    if len(levels) > 1:
        ax.legend(handles, map(literal, levels[: len(handles)]), fontsize="small", edgecolor="none")


def _correlation(ax: Axes, checks: Checks) -> None:
    for (name, values), colour in zip(checks.correlations.items(), (BLUE, RED), strict=True):
        ax.plot(values.index, values, ".-", color=colour, label=name)
    ax.set(title="Correlation of residuals", xlabel="points apart", ylabel="correlation")
    ax.set_ylim(min(-0.1, checks.correlations.min(axis=None) - 0.05), 1.05)
    plots.legend(ax)


def _histograms(ax: Axes, checks: Checks) -> None:
    sets = [values[np.isfinite(values)] for values in (checks.values, checks.replicates[0])]
    edges = np.histogram_bin_edges(np.concatenate(sets), 30).tolist()
    for values, name, colour in zip(sets, ("data", "replicate"), (BLUE, RED), strict=True):
        ax.hist(values, edges, histtype="step", color=colour, label=name)
    ax.set(title="The data beside a replicate", xlabel="value", ylabel="readings")
    plots.legend(ax)


def _by_fitted(ax: Axes, checks: Checks) -> None:
    codes = np.broadcast_to(checks.groups[1][:, None], checks.values.shape).ravel()
    shown = slice(None, None, len(codes) // 3000 + 1)
    fitted, values = checks.fitted.ravel()[shown], checks.values.ravel()[shown]
    ax.scatter(fitted, values - fitted, 4, np.take(COLOURS, codes[shown], mode="wrap"), alpha=0.5)
    ax.axhline(0, color="0.4", linewidth=0.7)
    ax.set(title="Residuals, coloured by group", xlabel="fitted", ylabel="residual")


def _outliers(ax: Axes, checks: Checks) -> None:
    scores, colours = checks.outlyingness, np.take(COLOURS, checks.groups[1], mode="wrap")
    single = checks.values.shape[1] == 1
    across = np.arange(len(scores)) if single else scores["size"].to_numpy()
    ax.scatter(across, scores["spike"], 10, colours, alpha=0.7, rasterized=len(scores) > 2000)
    for row in np.argsort(-scores["spike"].to_numpy())[:3]:
        place = across[row], scores["spike"].iloc[row]
        ax.annotate(
            literal(scores.index[row]), place, (3, 0), textcoords="offset points", size="x-small"
        )
    xlabel = "reading" if single else "overall size (robust sds)"
    ax.set(title="Outlying rows", xlabel=xlabel, ylabel="largest residual (robust sds)")


def _convergence(ax: Axes, checks: Checks) -> None:
    fit = checks.study.fit
    ax.set_title("Convergence")
    if not isinstance(fit, SampledFit):
        said = "see the findings" if fit.problems else "its searches converged"
        ax.text(0.5, 0.5, f"No chains were run:\n{said}.", ha="center", va="center")
        ax.set_axis_off()
        return
    worst = fit.diagnostics["r_hat"].nlargest(8)[::-1]
    ax.plot(worst, range(len(worst)), "o", color=BLUE)
    ax.set_yticks(range(len(worst)), [literal(name)[:24] for name in worst.index], size="small")
    ax.axvline(MAX_RHAT, color=RED, linewidth=0.8, linestyle="--")
    ax.set_xlabel("largest R-hat")
