import json
import zipfile
from dataclasses import fields
from pathlib import Path

import dateutil.tz
import geopandas as gpd
import meshes
import numpy as np
import pandas as pd
import pytest
import shapely
from expectations import expect_error

import bpst
from bpst.io import _schema
from bpst.model.terms import TERMS

HERE = Path(__file__).parent


def survey():
    """Sites in longitude and latitude on a round lake, whose outline gets generalized."""
    rng = np.random.default_rng(0)
    lake = gpd.GeoSeries([shapely.Point(15, 61).buffer(0.1, quad_segs=30)], crs=4326)
    lon, lat = rng.uniform(-0.07, 0.07, (2, 60))
    frame = pd.DataFrame(
        {"lon": 15 + lon, "lat": 61 + lat, "a": rng.normal(size=60), "bed": list("zyx") * 20}
    )
    frame["v"] = np.exp(np.sin(30 * lon) + frame.a + 0.1 * rng.normal(size=60))
    frame["bed"] = pd.Categorical(frame.bed, list("zyx"))
    frame.loc[3, "a"] = np.nan
    return frame.set_axis([f"s{k}" for k in range(60)]), lake


def fitted():
    frame, lake = survey()
    return bpst.fit_formula("log(v) ~ poly(a, 2) + bed", frame, domain=lake, n_triangles=20)


def assert_same(found, res, *new):
    assert (found.summary("robust"), found.check()) == (res.summary("robust"), res.check())
    pd.testing.assert_frame_equal(
        found.predict_interval(*new), res.predict_interval(*new), check_exact=True
    )
    pd.testing.assert_series_equal(found.loo_resid, res.loo_resid, check_exact=True)
    pd.testing.assert_frame_equal(found.lam_path, res.lam_path)


def test_round_trip(tmp_path):
    res, frame = fitted(), survey()[0]
    res.save(tmp_path / "fit.bpst")
    found = bpst.load(tmp_path / "fit.bpst")
    assert_same(found, res, frame.assign(lon=15 + 1.6 * (frame.lon - 15))[::2])
    assert found.cross_validate(2).rmse == pytest.approx(res.cross_validate(2).rmse)
    with pytest.raises(FileExistsError):
        res.save(tmp_path / "fit.bpst")


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(120, name="row"),
        pd.date_range("2020", periods=120, tz="Europe/Stockholm", freq="h")[np.r_[1, 0, 2:120]],
        pd.period_range("2020", periods=120, freq="M"),
        pd.MultiIndex.from_product([list("abc"), range(40)], names=["lake", None]),
        pd.Index([1, "two", 3.5] * 40),
        pd.CategoricalIndex(pd.cut(np.arange(120), 3)),
        pd.Index(pd.date_range("2020", periods=120).date),
    ],
)
def test_row_labels_survive(index, tmp_path):
    points, y, z = meshes.sample(meshes.regular())
    res = bpst.fit(points, pd.Series(y, index), z, meshes.regular(), lam=bpst.PAPER_GRID)
    res.save(tmp_path / "fit")
    assert_same(bpst.load(tmp_path / "fit"), res, points, z)


def test_version_1_file():
    """The file and the values that the release which wrote it reported. Never regenerate them."""
    res, known = bpst.load(HERE / "version1.bpst"), json.loads((HERE / "version1.json").read_text())
    assert res.params.to_dict() == known["params"]
    assert (res.lam, res.edf, list(res.resid.index)) == (known["lam"], known["edf"], known["index"])
    found = res.predict_interval(pd.DataFrame(known["rows"]))
    np.testing.assert_allclose(found[["mean", "se"]], known["predicted"], rtol=1e-8)


def rewrite_archive(tmp_path, change, skip=None):
    with (
        zipfile.ZipFile(HERE / "version1.bpst") as old,
        zipfile.ZipFile(tmp_path / "f", "w") as new,
    ):
        header = json.loads(old.read("header.json"))
        change(header)
        new.writestr("header.json", json.dumps(header))
        for name in old.namelist()[1:]:
            if name == skip:
                with new.open(name, "w") as member:
                    np.save(member, np.array([{}], object))
            else:
                new.writestr(name, old.read(name))
    return tmp_path / "f"


def test_newer_foreign_and_damaged_files(tmp_path):
    whole = (HERE / "version1.bpst").read_bytes()
    flipped = whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:]
    for content, code in [
        (whole[:5000], "damaged_file"),
        (flipped, "damaged_file"),
        (b"x,y", "not_a_fit"),
    ]:
        (tmp_path / "f").write_bytes(content)
        with expect_error(bpst.DataError, "path", code):
            bpst.load(tmp_path / "f")
    for update, code in [
        ({"version": 99}, "newer_format"),
        ({"format": "x"}, "not_a_fit"),
        ({"degree": 6}, "damaged_file"),
    ]:
        with expect_error(bpst.DataError, "path", code):
            bpst.load(
                rewrite_archive(tmp_path, lambda header, update=update: header.update(update))
            )
    with expect_error(bpst.DataError, "path", "damaged_file", match="params"):
        bpst.load(rewrite_archive(tmp_path, lambda header: None, skip="params.npy"))


@pytest.mark.parametrize(
    "term",
    [
        "open({!r}, 'w')",
        "I(a.to_csv({!r}))",
        "np.save({!r}, a)",
        "I(`a` + (lambda: open({!r}, 'w'))())",
    ],
)
def test_a_stored_formula_cannot_run_code(term, tmp_path):
    text = "v ~ " + term.format(str(tmp_path / "marker.npy"))
    with pytest.raises(ValueError, match="not allowed"):
        bpst.load(rewrite_archive(tmp_path, lambda header: header["formula"].update(text=text)))
    assert not (tmp_path / "marker.npy").exists()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    res = bpst.load(HERE / "version1.bpst")
    (tmp_path / "fit").write_text("old")

    def full_disk(*args, **kwargs):
        raise OSError("No space left")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.save(tmp_path / "fit", overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_fit_loads_when_formula_cannot_be_rebuilt(tmp_path):
    whole = bpst.load(HERE / "version1.bpst")
    file = rewrite_archive(
        tmp_path, lambda header: header["formula"].update(text="log(v) ~ poly(a, 3) + bed")
    )
    bpst.load(file).save(tmp_path / "again")
    res, frame = bpst.load(tmp_path / "again"), survey()[0][:2]
    pd.testing.assert_frame_equal(res.conf_int(), whole.conf_int())
    np.testing.assert_array_equal(
        res.surface(frame[["lon", "lat"]]), whole.surface(frame[["lon", "lat"]])
    )
    with pytest.raises(ValueError, match=r"cannot be rebuilt.*other covariates"):
        res.predict(frame)


@pytest.mark.parametrize(
    "zone", [dateutil.tz.tzoffset(None, 7200), dateutil.tz.gettz("Europe/Oslo")]
)
def test_time_zones_round_trip(zone, tmp_path):
    points, y, z = meshes.sample(meshes.regular())
    try:
        index = pd.date_range("2020", periods=120, tz=zone)
    except AttributeError:
        pytest.skip("this pandas cannot make dates in this dateutil's zones")
    bpst.fit(points, pd.Series(y, index), z, meshes.regular()).save(tmp_path / "fit")
    assert list(map(str, bpst.load(tmp_path / "fit").resid.index)) == list(map(str, index))


@pytest.mark.parametrize("kind", TERMS)
def test_schema_lists_every_field_of_a_term(kind):
    listed = [*_schema.TERM.values(), *_schema.TERM_PARTS[kind].values()]
    assert sorted(listed) == sorted(field.name for field in fields(TERMS[kind]))
