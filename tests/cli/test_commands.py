import re

import geopandas as gpd
import meshes
import numpy as np
import pandas as pd
import pytest
import shapely

import bpst
from bpst.cli import main

FIT = "fit sites.csv --boundary lake.shp --formula v~a"


@pytest.fixture
def directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points, y, z = meshes.sample(meshes.regular())
    lake = gpd.GeoSeries([shapely.box(15, 61, 15.1, 61.1).buffer(0.01)], crs=4326)
    lake.to_crs(3006).to_file("lake.shp")
    lon, lat = (points / 10 + [15, 61]).T
    table = pd.DataFrame({"Lon": lon, "Lat": lat, "v": y, "a": z[:, 0], "note": "=1+1"})
    table.to_csv("sites.csv", sep=";", decimal=",", index=False)
    return tmp_path


def test_fit_predict_and_plot_write_outputs(directory, capsys):
    assert main(f"{FIT} --out m.bpst --check --plot page.png".split()) == 0
    printed = capsys.readouterr()
    res = bpst.load("m.bpst")
    assert res.summary() in printed.out
    assert "Give --crs" in printed.err
    assert main("predict m.bpst sites.csv --out p.csv".split()) == 0
    predicted = pd.read_csv("p.csv", sep=";", decimal=",")
    np.testing.assert_allclose(predicted.predicted, res.fittedvalues)
    assert predicted.note[0] == "'=1+1"
    assert main("predict m.bpst --out p.tif --resolution 100 --term surface".split()) == 0
    assert main("plot m.bpst --kind standard-error --out se.pdf".split()) == 0
    assert all((directory / name).stat().st_size > 5000 for name in ("page.png", "p.tif", "se.pdf"))


def test_fit_reads_mesh_files(directory, capsys):
    assert main("mesh lake.shp --table sites.csv --out V.csv T.csv --plot m.png".split()) == 0
    count = capsys.readouterr().out.split()[0]
    assert (
        main("fit sites.csv --mesh V.csv T.csv --boundary-crs EPSG:3006 --formula v~a".split()) == 0
    )
    assert ["Triangles", count] in [
        line.split()[:2] for line in capsys.readouterr().out.splitlines()
    ]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} --out sites.csv", "pass --overwrite"),
        (f"{FIT} --out no/m.bpst", "no directory"),
        (f"{FIT} --coords Lat Lon", "swapped"),
        (f"{FIT} --coords east Lat", "no column 'east'"),
        (f"{FIT} --degree 99", "from 1 to 20"),
        (f"{FIT} --adaptive --lam 1", "--adaptive with --lam"),
        (f"{FIT} --n-triangles 99999999", "5,000,000"),
        (f"{FIT} --plot m.docx", "suffix"),
        ("fit none.csv --formula v~a", "no file none.csv"),
        ("fit lake.shx --formula v~a", "lake.shx"),
        ("predict sites.csv sites.csv --out p.csv", "not a fit"),
        ("predict m.bpst --out p.tif", "--resolution"),
        ("mesh sites.csv --out m.xyz", "Cannot write"),
    ],
)
def test_invalid_input_prints_one_error(command, message, directory, capsys):
    assert main(command.split()) == 1
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("error: ")
    assert message in last


def test_errors_warnings_and_check_advice_use_flag_syntax(directory, capsys):
    assert main(f"{FIT} --lam 1e8 1e9 --check --out m.bpst".split()) == 0
    printed = capsys.readouterr()
    assert re.search(r"^warning: .*--crs", printed.err, re.M)
    assert re.search(r"-> .*omit --lam", " ".join(printed.out.split()))
    assert "--lam" not in bpst.load("m.bpst").check()

    assert main(f"{FIT} --out m.bpst".split()) == 1
    assert re.fullmatch(r"error: .*--overwrite\.\n", capsys.readouterr().err)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        bpst.load("m.bpst").save("m.bpst")


@meshes.needs_data
@pytest.mark.parametrize(
    ("name", "formula", "n", "sd"),
    [
        ("meuse", "log(zinc) ~ elev + sqrt(dist)", 155, (0.15, 0.33)),
        ("aral", "chl ~ 1", 485, (1.1, 1.7)),
    ],
)
def test_real_data_with_default_settings(name, formula, n, sd, tmp_path):
    data, out = meshes.DATA / name, str(tmp_path / "m.bpst")
    planar = pd.read_csv(data / "samples.csv").rename(columns={"lon": "x", "lat": "y"})
    planar.to_csv(tmp_path / "samples.csv", index=False)  # the bounds on sd are for these axes
    files = [str(tmp_path / "samples.csv"), "--boundary", str(data / "boundary.csv")]
    assert main(["fit", *files, "--formula", formula, "--out", out]) == 0
    res = bpst.load(out)
    assert res.nobs == n
    assert sd[0] < res.sigma2**0.5 < sd[1]
