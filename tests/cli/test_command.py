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
