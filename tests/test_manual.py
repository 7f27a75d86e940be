"""The README, the manual and the notebooks run as they are written."""

import re
from pathlib import Path

import pytest

import fmodels as fm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


def test_the_reference_has_every_export():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api/*.md"))
    assert set(fm.__all__) <= set(re.findall(r"^::: fmodels\.(\w+)", pages, re.M))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_at_reduced_size(path, tmp_path, monkeypatch):
    """The cells hold plain Python, so they run here and share this process's compilations."""
    nbformat = pytest.importorskip("nbformat")
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert path.stat().st_size < 1_000_000
    assert any("image/png" in out.get("data", {}) for cell in cells for out in cell.outputs)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FMODELS_QUICK", "1")
    namespace = {"__name__": "__main__"}
    for cell in cells:
        exec(compile(cell.source, path.name, "exec"), namespace)
