import numpy as np
import pandas as pd
import pytest

import fmodels as fm
from fmodels.cli import main
from fmodels.cli.outputs import Outputs, stem_of


def test_results_are_replaced_only_on_request(tmp_path):
    stems = [stem_of(tmp_path / name) for name in ("a.1.csv", "a.2.csv.gz", "a.1.tsv")]
    names = [Outputs(tmp_path, stem, overwrite=False).path(".nc").name for stem in stems]
    assert names == ["a.1.nc", "a.2.nc", "a.1-2.nc"]
    assert Outputs(tmp_path, "a.1", overwrite=True).path(".nc").name == "a.1.nc"


def test_advice_can_be_followed(tmp_path, capsys):
    rows = "".join(f"{area},{n}.5,{n * n}.25,{7 % (n + 2)}\n" for n, area in enumerate("pqrstu"))
    (tmp_path / "a.csv").write_text("id,01/02/2020,02/02/2020,03/02/2020\n" + rows)
    (tmp_path / "map.csv").write_text("p,q\nr,s\nt,u\n")
    flags = [str(tmp_path / "a.csv"), "--formula", "~ 1", "--out", str(tmp_path)]
    assert main(flags) == 1
    assert "Pass --dayfirst or --no-dayfirst." in capsys.readouterr().err
    assert main([*flags, "--dayfirst", "--graph", str(tmp_path / "map.csv")]) == 1
    assert "Pass --graph-header or --no-graph-header." in capsys.readouterr().err
    assert main([*flags, "--dayfirst"]) == 0
    assert any("2020-02-01 to 2020-02-03" in note for note in fm.load(tmp_path / "a.nc").notes)


def test_a_flag_without_effect_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["--dayfirst"])
    assert "--dayfirst needs a file of curves" in capsys.readouterr().err


@pytest.fixture
def table(tmp_path):
    values = np.random.default_rng(0).normal(size=(12, 8)).cumsum(axis=1)
    values[1::2, 2:5] += 20
    frame = pd.DataFrame(values).assign(group=["a", "=b"] * 6, id=list("pqrstuvwxyzo"))
    frame.to_csv(tmp_path / "wide.csv", index=False)
    long = frame.melt(["group", "id"], var_name="t", value_name="y")
    long.to_csv(tmp_path / "long.csv", index=False)
    pd.DataFrame({"from": frame.id[:-1].values, "to": frame.id[1:].values}).to_csv(
        tmp_path / "map.csv", index=False
    )
    return frame


@pytest.mark.parametrize(
    "line",
    [
        "long.csv --long id t y --formula ~group",
        "wide.csv --model profile --formula ~group --graph map.csv --area id",
        pytest.param("wide.csv --model gmrf --formula ~group", marks=pytest.mark.slow),
        pytest.param("wide.csv --model gp --group group", marks=pytest.mark.slow),
        pytest.param(
            "long.csv --model nested --group group --readings t y --profile id",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_every_family_writes_its_report_and_tables(line, table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([*line.split(), "--out", "."]) == 0
    stem = line.partition(".")[0]
    assert pd.read_csv(f"{stem}.tests.csv")["pvalue"].item() < 0.05
    assert set(pd.read_csv(f"{stem}.means.csv")["name"]) == {"a", "'=b"}
    assert "data:image/png" in (tmp_path / f"{stem}.html").read_text(encoding="utf-8")


def test_a_saved_classifier_labels_new_curves(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.drop(columns="group").to_csv("new.csv", index=False)
    assert main(["wide.csv", "--label", "group", "--out", "."]) == 0
    assert main(["new.csv", "--apply", "wide.nc", "--out", "."]) == 0
    found = pd.read_csv("new.predictions.csv")
    assert found["predicted"].tolist() == ["a", "'=b"] * 6 and found["id"].equals(table["id"])


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--readings period cases --area area", "--readings area cases"])
def test_counts_by_area_give_a_table_of_risks(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    graph = fm.Graph.lattice(3, 3)
    data, truth = fm.simulate.area_counts(graph, periods=4, expected=200)
    data.table.to_csv("counts.csv", index=False)
    edges = np.transpose(graph.adjacency.nonzero())
    pd.DataFrame(edges, columns=["from", "to"]).to_csv("map.csv", index=False)
    line = "counts.csv --model gmrf --formula ~1 --graph map.csv --prior bym2 --family poisson"
    assert main([*line.split(), *flags.split(), "--exposure", "expected", "--out", "."]) == 0
    found = pd.read_csv("counts.risks.csv").groupby("area")["median"].mean()
    np.testing.assert_allclose(found, truth["risk"].mean(axis=1), rtol=0.2)
    assert "raised risk" in (tmp_path / "counts.html").read_text(encoding="utf-8")
