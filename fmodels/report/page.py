"""One self-contained HTML page. It has no script, and every piece of the user's text is escaped."""

import base64
import io
from collections.abc import Iterable, Iterator
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from fmodels.data import Curves, InputError
from fmodels.data.types import FilePath
from fmodels.report import methods
from fmodels.report.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_ROWS = 40  # of a table of regions
_PANELS = 24  # of the effects


def write_page(results: Results, path: FilePath, title: str | None = None) -> Path:
    path, model = Path(path), results.study.fit.model
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write to {path}: name a file in a folder that exists.")
    title = escape(title or f"{type(model).__name__}: {results.study.formula}")
    sections = {
        "Answers": _answers,
        "Data": _data,
        "Tests": _tests,
        "Means and contrasts": _contrasts,
        "Maps": _maps,
        "Effects": _effects,
        "Checks": _checks,
        "Methods": _methods,
    }
    body = [f"<h1>{title}</h1>"]
    for heading, section in sections.items():
        if parts := list(section(results)):
            body += [f"<h2>{heading}</h2>", *parts]
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{title}</title>",
        f"<style>{(files(__package__) / 'page.css').read_text(encoding='utf-8')}</style>",
    ]
    lines = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>", *body]
    path.write_bytes("\n".join([*lines, "</body>", "</html>\n"]).encode(errors="replace"))
    return path


def _answers(results: Results) -> Iterator[str]:
    for line in results.sentences():
        yield f'<p class="{"where" if line[0] == " " else "answer"}">{escape(line.strip())}</p>'
    if count := len(results.checks.findings):
        yield f'<p class="caution">The checks below raise {count} point{"s" * (count > 1)}.</p>'


def _data(results: Results) -> Iterator[str]:
    data = results.study.data
    yield _text(repr(data))
    if isinstance(data, Curves):
        by = next(iter(results.factors), None)
        yield _image(data[results.study.observed].plot(by), "The data")
    yield _list(results.study.fit.notes)


def _tests(results: Results) -> Iterator[str]:
    yield _table(results.anova.reset_index())
    yield _text(
        "Each p-value holds for the whole domain. Share is the part of the variance explained."
    )
    yield _row(
        _image(t.plot(), f"The evidence on {t.term}") for t in results.tests if t.local[0].ndim
    )


def _contrasts(results: Results) -> Iterator[str]:
    for name, means in results.means.items():
        yield f"<h3>{escape(name)}</h3>"
        yield _image(means.plot(), f"The means of {name}")
        yield _image(results.contrasts[name].plot(), f"The differences between levels of {name}")
        regions = results.regions[name]
        if len(regions) > _ROWS:
            yield _text(f"These are the {_ROWS} widest of {len(regions)} regions.")
            regions = regions.nlargest(_ROWS, "points").sort_index()
        yield _table(regions) if len(regions) else _text("The joint band includes 0 everywhere.")


def _maps(results: Results) -> Iterator[str]:
    for title, figure in results.study.maps().items():
        yield f"<h3>{escape(title)}</h3>"
        yield _image(figure, title)


def _effects(results: Results) -> Iterator[str]:
    if len(results.study.fit.terms) <= _PANELS:
        yield _image(results.study.fit.plot(), "The model's own terms")
    yield _table(results.study.fit.summary().rename_axis("quantity").reset_index())


def _checks(results: Results) -> Iterator[str]:
    from fmodels.inference.plots import plot_checks

    yield _list(results.checks.findings or ["Nothing looks wrong."])
    yield _image(plot_checks(results.checks, with_findings=False), "Model checks")


def _methods(results: Results) -> Iterator[str]:
    yield _text(methods.paragraph(results))
    yield _list(methods.references(results))
    yield f"<p><code>{escape(repr(results.study.fit.model))}</code></p>"
    yield f"<footer>{escape(methods.provenance(results))}</footer>"


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _list(items: list[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def _row(images: Iterable[str]) -> str:
    return f'<div class="row">{"".join(images)}</div>'


def _table(table: pd.DataFrame) -> str:
    html = table.to_html(
        index=False, float_format="{:.4g}".format, na_rep="", escape=True, border=0
    )
    return f'<div class="scroll">{html}</div>'


def _image(drawn: "Axes | Figure", description: str) -> str:
    import matplotlib.pyplot as plt

    figure, picture = drawn.get_figure(), io.BytesIO()
    assert isinstance(figure, plt.Figure)
    figure.savefig(picture, format="png", dpi=130, metadata={"Software": None})
    plt.close(figure)
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    kind = "wide" if figure.get_figwidth() > 8 else "single"
    return f'<div class="scroll {kind}"><img alt="{escape(description)}" src="{source}"></div>'
