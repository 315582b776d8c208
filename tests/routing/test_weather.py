"""The same weather is the same problem, however it was written."""

import datetime
import sys

import numpy as np
import pytest
from charts import ENDS, channel, is_island, write_grib

import mintime_jax as mt
from benchmarks.forecasts import dataset, write_polar
from mintime_jax.model.build import build_model
from mintime_jax.model.model import sample_domain
from mintime_jax.runtime.kernel import numerics


@pytest.fixture
def voyage(tmp_path):
    def make(*files, ends=ENDS, **options):
        paths = [tmp_path / f"{k}.nc" for k in range(len(files))]
        for k, data in enumerate(files):
            paths[k] = (
                data if not hasattr(data, "to_netcdf") else data.to_netcdf(paths[k]) or paths[k]
            )
        boat = {} if "speed" in options else {"polar": write_polar(tmp_path / "boat.pol")}
        return mt.route(paths, *ends, **boat, **options)

    return make


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    channel().to_netcdf(folder / "sea.nc")
    with numerics():
        return build_model(
            mt.route(folder / "sea.nc", *ENDS, polar=write_polar(folder / "a.pol"), hours=8)
        )


def in_units(data, name, factor):
    return data.assign({k: (data[k] * factor).assign_attrs(units=name) for k in data})


def with_levels(data):
    """As in the files of GFS and Copernicus, under their standard names alone."""
    heights = ("height", [100.0, 10.0], {"units": "m"})
    wind = data[["u10", "v10"]].expand_dims(height=2).assign_coords(height=heights)
    wind = in_units(wind * wind.height / 10, "m/s", 1)
    current = data[["uo", "vo"]].expand_dims(depth=[0.5, 30.0])
    both = wind.merge(in_units(current / current.depth / 2, "m/s", 1))
    standard = (
        "eastward_wind northward_wind eastward_sea_water_velocity northward_sea_water_velocity"
    )
    for name, standard_name in zip(data, standard.split(), strict=True):
        both[name].attrs["standard_name"] = standard_name
    return [both.rename(dict(zip(data, "abcd", strict=True)))]


def packed(data):
    for array in data.values():
        array.encoding = {"dtype": "int16", "scale_factor": 2.0**-11, "_FillValue": -32767}
    return [data]


FORMS = {
    "reversed": lambda d: [d.isel(latitude=np.s_[::-1], longitude=np.s_[::-1]).transpose()],
    "0 to 360": lambda d: [d.assign_coords(longitude=d.longitude + 360).rename(longitude="lon")],
    "knots": lambda d: [in_units(d, "knots", 3600 / 1852)],
    "cm/s": lambda d: [in_units(d, "cm s**-1", 100)],
    "levels": with_levels,
    "packed": packed,
    "by time": lambda d: [d.isel(time=np.s_[2:]), d.isel(time=np.s_[:2])],
    "two grids": lambda d: [d[["uo", "vo"]], d[["u10", "v10"]].thin(latitude=5, time=2)],
    "grib": None,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_problem(form, plain, voyage, tmp_path, float64):
    files = FORMS[form](channel()) if FORMS[form] else [write_grib(channel(), tmp_path / "a.grb2")]
    other = build_model(voyage(*files, hours=8))
    points = sample_domain(plain.system, 8, 500)
    rates = plain.original.on_host(points)
    np.testing.assert_allclose(other.original.on_host(points), rates, atol=2e-5)
    np.testing.assert_array_equal(other.is_free(points[:3]), plain.is_free(points[:3]))
    assert other.problem.departure == datetime.datetime(2024, 5, 1, 6, tzinfo=datetime.UTC)
    assert not plain.is_free(np.array([[0], [-4.5], [50.5]]))[0]
    assert form in ("packed", "two grids", "grib") or other.digest() == plain.digest()
    assert not list(tmp_path.glob("*.idx"))


def test_a_yacht_sails_away_from_the_wind_on_a_sphere(voyage, float64):
    """Ten knots from the north, at 60 degrees south, where a degree of longitude is 30 miles."""
    north = {"u10": lambda t, y, x: 0, "v10": lambda t, y, x: -10 * 1852 / 3600}
    made = voyage(
        dataset([0, 48], [-61, -59], [9, 11], **north), ends=("60S,10E", "60.2S,10E"), land="none"
    )
    rates = build_model(made).original.on_host(np.array([[0, 10, -60, 180], [0, 10, -60, 90]]).T)
    np.testing.assert_allclose(rates.T * [30.02, 60.04], [[0, -4.52], [6.52, 0]], atol=2e-3)
    assert any("land is not known" in note for note in made.notes)


def test_only_what_is_needed_is_read(voyage):
    flows = {"uo": lambda t, y, x: 0.1, "vo": lambda t, y, x: x / 1000}
    world = dataset(np.arange(0, 240, 6), np.arange(-80, 81, 2), np.arange(0, 360, 2), **flows)
    made = voyage(world, ends=("50,-0.5", "50,0.5"), speed=10, land="none")
    assert made._setting.sea.current[0].values.size < 100
    assert made.states.lower[0] < -0.5 and made.states.upper[0] > 0.5


def test_a_mask_of_the_users(voyage, tmp_path):
    mask = dataset(
        [0], np.linspace(50, 51, 81), np.linspace(-5, -4, 81), land=lambda t, y, x: is_island(y, x)
    )
    mask.isel(time=0, drop=True).to_netcdf(tmp_path / "mask.nc")
    with pytest.raises(mt.InputError, match="is on land"):
        voyage(channel()[["u10", "v10"]], ends=(ENDS[0], "50.5,-4.5"), land=tmp_path / "mask.nc")


def test_a_forecast_of_today_is_left_now(voyage):
    now, data = datetime.datetime.now(datetime.UTC), channel()
    shift = np.datetime64(now.replace(tzinfo=None), "ns") - data.time.values[1]
    made = voyage(data.assign_coords(time=data.time + shift), speed=10)
    assert datetime.timedelta(seconds=-1) <= made.departure - now < datetime.timedelta(minutes=10)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (None, {"ends": ("50.5,-4.5", ENDS[1])}, "start .* is on land, as coarsely"),
        (None, {"ends": (ENDS[0], "-4.2,50.5")}, "destination .* off the chart"),
        (None, {"depart": "2024-05-01T05:00"}, "outside the forecast"),
        (None, {"depart": "2024-05-02T05:00"}, "forecast ends at 2024-05-02T06:00"),
        (None, {"speed": -1}, "speed=-1"),
        (lambda d: d.drop_vars("v10"), {}, "no northward wind"),
        (lambda d: d.drop_vars("vo"), {}, "no northward current"),
        (lambda d: in_units(d, "", 1), {}, "unit of u10 .* ambiguous"),
        (lambda d: in_units(d, "ms", 1), {}, "'ms', which is ambiguous"),
        (lambda d: d.expand_dims(member=3), {}, "axis 'member'"),
        (lambda d: d.where(d.longitude != -4.5), {}, "Land parts the start"),
    ],
)
def test_mistakes_name_their_cause(change, options, cause, voyage):
    with pytest.raises(mt.InputError, match=cause):
        voyage(change(channel()) if change else channel(), **options)


def test_damaged_files_and_missing_packages(voyage, tmp_path, monkeypatch):
    path = write_grib(channel(), tmp_path / "a.grb")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(mt.InputError, match="truncated or damaged"):
        voyage(path)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(mt.InputError, match=r"pip install 'mintime-jax\[route\]'"):
        voyage(path)
