"""The built-in coast, and the places that a forecast leaves out."""

import itertools
import re
from pathlib import Path

import gpxpy
import numpy as np
import pytest
from charts import ENDS, channel

import mintime_jax as mt
from benchmarks.forecasts import dataset, write_polar
from mintime_jax.routing.coast import shore_of
from mintime_jax.routing.isochrones import Graph
from mintime_jax.routing.places import Place
from mintime_jax.routing.shoreline import land_on

WESTERLY = {"u10": lambda t, y, x: 6 + 0.05 * t, "v10": lambda t, y, x: 1}


@pytest.fixture
def off_brittany(tmp_path):
    def make(start, destination, change=lambda data: data, **options):
        data = dataset([0, 48], np.linspace(47, 49, 21), np.linspace(-6, -3, 31), **WESTERLY)
        change(data).to_netcdf(tmp_path / "wind.nc")
        boat = {} if "speed" in options else {"polar": write_polar(tmp_path / "boat.pol")}
        return mt.route(tmp_path / "wind.nc", start, destination, **boat, **options)

    return make


def is_land(north, east):
    edges = np.array([-1e-3, 0, 1e-3])
    return land_on((east + edges, north + edges)).all()


@pytest.mark.parametrize(
    ("north", "east", "expected"),
    [
        (48.11, -1.68, True),  # Rennes
        (48.46, -5.09, True),  # Ushant
        (48.0, -5.5, False),
        (43.5, -87.0, False),  # Lake Michigan
        (48.0, -88.85, True),  # Isle Royale, in Lake Superior
        (-16.85, 180.02, True),  # Taveuni, east of the date line
        (-16.9, -180.04, True),  # and west of it
        (-18.5, 180.5, False),
        (-80.0, 30.0, True),
    ],
)
def test_known_places(north, east, expected):
    assert is_land(north, east) == expected


def test_a_coarse_coast_holds_all_of_a_fine_one():
    fine = np.linspace(-5.2, -4.2, 401), np.linspace(47.7, 48.6, 401)
    coarse = land_on((fine[0][::16], fine[1][::16]))
    blocks = land_on(fine).reshape(25, 16, 25, 16).any(axis=(1, 3))
    assert np.all(coarse >= blocks) and np.mean(coarse != blocks) < 0.03


def test_an_ocean_is_fine_at_its_ends():
    ends = Place(-73.5, 40.4), Place(-5.3, 48.2)
    coast = shore_of(np.array([[-80.0, 30], [0, 55]]), ends)
    for end in ends:
        assert np.diff(coast.edges[1])[coast.cell_at(np.array(end))[1]] < 0.15 / 60


def test_a_start_ashore_is_told_the_nearest_water(off_brittany):
    with pytest.raises(mt.InputError, match=r"start .* is on land") as caught:
        off_brittany("48.39,-4.49", "48.2,-5.0")  # Brest
    place, miles = re.search(r"nearest water is at (.*), (.*) miles", str(caught.value)).groups()
    assert float(miles) < 2
    assert "GSHHG" in " ".join(off_brittany(place, "48.2,-5.0").notes)
    assert off_brittany("48.39,-4.49", "48.2,-5.0", land="none").constraint is None


def test_a_made_up_sea_may_lie_inland(tmp_path):
    channel().to_netcdf(path := tmp_path / "sea.nc")
    assert "both ends lie inland" in " ".join(mt.route(path, *ENDS, speed=8).notes)
    with pytest.raises(mt.InputError, match="is on land"):
        mt.route(path, *ENDS, speed=8, land="coast")


@pytest.mark.parametrize("boat", ["yacht", "motor", "motor, with currents"])
def test_every_boat_keeps_out_of_missing_wind(boat, off_brittany):
    def holed(data):
        is_given = (abs(data.latitude - 47.4) > 0.05) | (abs(data.longitude + 5) > 0.05)
        currents = {"uo": data.u10.copy(), "vo": data.v10.copy()} if "currents" in boat else {}
        return data.where(is_given).assign(currents)

    with pytest.raises(mt.InputError, match=r"destination .* where the forecast has no values"):
        off_brittany("47.4,-5.5", "47.4,-5", holed, **{} if boat == "yacht" else {"speed": 20})


def test_the_hours_allow_for_a_calm_on_the_way(off_brittany):
    """The wind dies after three hours, which a route that looks at one moment does not see."""

    def dying(data):
        hours = np.array([0, 3, 4, 30, 31, 48])
        wind = {"u10": lambda t, y, x: np.where((t > 3) & (t < 31), 0.01, 6), "v10": lambda *a: 0}
        return dataset(hours, data.latitude.values, data.longitude.values, **wind)

    setting = off_brittany("47.1,-5.5", "47.6,-5.5", dying, land="none")._setting
    sailed = Graph(setting.sea, setting.boat, Place(-5.5, 47.1), 72).sailed(setting.sea.hours)
    assert sailed.at(Place(-5.5, 47.6)) == pytest.approx(30 / 7.09 + 27, abs=1)


def test_no_leg_crosses_the_cape(off_brittany, tmp_path):
    voyage = off_brittany("47.98,-4.62", "48.12,-4.62", speed=6)  # either side of the Raz
    solution = mt.solve(voyage, gap=0.1)
    assert solution.status is mt.Status.CERTIFIED
    assert solution.lower_bound > 1.2 * 8.4 / 6
    voyage.to_gpx(solution, tmp_path / "route.gpx")
    points = gpxpy.parse(Path(tmp_path / "route.gpx").read_text("utf-8")).routes[0].points
    legs = itertools.pairwise((point.longitude, point.latitude) for point in points)
    places = np.hstack([np.linspace(*leg, 200).T for leg in legs])
    edges = np.linspace(-5, -4.5, 2001), np.linspace(47.9, 48.2, 2001)
    assert not land_on(edges)[
        tuple(np.subtract(list(map(np.searchsorted, edges, places)), 1))
    ].any()
