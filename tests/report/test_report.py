import csv
from dataclasses import replace
from html.parser import HTMLParser

import pandas as pd
import pytest

import fmodels as fm
from fmodels.report import Results, write_csv
from tests.inference.conftest import RUN, three_groups  # noqa: F401

NAMES = {"a": "<script>alert(1)</script>", "b": "=1+1", "c": '_$x^$ & "y"'}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def fit(three_groups):  # noqa: F811
    table = three_groups.covariates.replace({"group": NAMES})
    curves = replace(three_groups, covariates=table, value_label="<b>mg</b>")
    return fm.FMM("~ group + age").fit(curves, seed=7, **RUN)


def test_the_page_stands_alone_and_text_stays_text(fit, tmp_path):
    page = Page(fit.report(tmp_path / "a.html", title="<i>Trial</i>").read_text(encoding="utf-8"))
    assert not {"script", "i", "b", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attrs["src"] for _, attrs in page.tags if "src" in attrs]
    assert len(sources) == 7
    assert all(source.startswith("data:image/png") for source in sources)
    for part in ("<i>Trial</i>", "Does group matter? Yes", NAMES["a"], "Zhang", "seed was 7"):
        assert part in page.text
    with pytest.raises(fm.InputError, match="folder"):
        fit.report(tmp_path / "none" / "a.html")


def test_no_text_cell_acts_as_a_formula(fit, tmp_path):
    tables = Results(fit.study).tables()
    tables["odd"] = pd.DataFrame(
        {"=x": ["+1", " -2", "@a", "\t=b", "\N{FULLWIDTH EQUALS SIGN}c"], "n": -1}
    )
    for name, table in tables.items():
        write_csv(table, tmp_path / name)
        with (tmp_path / name).open(newline="", encoding="utf-8") as file:
            cells = [cell for row in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC) for cell in row]
        assert not [c for c in cells if isinstance(c, str) and c.lstrip()[:1] in tuple("=+-@")]
    assert pd.read_csv(tmp_path / "odd")["n"].tolist() == [-1] * 5
    assert "'=1+1" in set(pd.read_csv(tmp_path / "means")["name"])
