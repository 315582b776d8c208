import csv
import dataclasses
import datetime
import itertools
import json
from pathlib import Path
from unittest import mock

import gpxpy
import numpy as np
import pytest
from charts import ENDS, channel, is_island

import mintime_jax as mt
from benchmarks.forecasts import dataset, write_polar
from mintime_jax.command.cli import main
from mintime_jax.routing import log

STILL = {"uo": lambda t, y, x: 0, "vo": lambda t, y, x: 0}


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mintime_jax.runtime.process.keep_compilations", lambda: None)


def waypoints(path):
    return gpxpy.parse(Path(path).read_text("utf-8")).routes[0]


def test_from_a_forecast_to_a_chart(capfd, monkeypatch):
    monkeypatch.setattr(log, "simulate_again", replays := mock.Mock(wraps=log.simulate_again))
    channel().to_netcdf("sea.nc")
    polar = write_polar(Path("=A&B <1>.pol"))
    words = f"route sea.nc --from {ENDS[0]} --to {ENDS[1]} --gap 5% --json --polar"
    assert main([*words.split(), str(polar), *"--gpx a.gpx --csv a.csv --plot".split()]) == 0
    printed = capfd.readouterr()
    result, route = json.loads(printed.out), waypoints("a.gpx")
    assert result["status"] == "certified"
    assert result["tacks"] <= 3
    assert "u10 in sea.nc" in printed.err
    assert route.name.endswith("=A&B <1>")
    first, last = route.points[0], route.points[-1]
    assert (first.latitude, first.longitude, last.longitude) == pytest.approx((50.5, -4.8, -4.2))
    assert first.time == datetime.datetime.fromisoformat(result["departure"])
    assert last.time == datetime.datetime.fromisoformat(result["arrival"])
    assert (last.time - first.time).seconds == pytest.approx(3600 * result["upper_bound"], abs=1)
    for leg in itertools.pairwise((point.latitude, point.longitude) for point in route.points):
        assert not is_island(*np.round(np.linspace(*leg, 500).T * 20) / 20).any()
    rows = list(csv.DictReader(Path("a.csv").read_text("utf-8").splitlines()))
    assert [float(row["latitude"]) for row in rows] == [point.latitude for point in route.points]
    assert Path("route.png").read_bytes().startswith(b"\x89PNG")
    assert replays.call_count == 1


@pytest.mark.slow
def test_a_great_circle_across_the_date_line_in_the_south(capfd):
    dataset([0, 200], np.arange(-70, -49), np.r_[160:181, -179:-159], **STILL).to_netcdf("sea.nc")
    words = "route sea.nc --from -60,170 --to -60,-170 --speed 10 --gap 0.3% --gpx a.gpx --json"
    assert main(words.split()) == 0
    result = json.loads(capfd.readouterr().out)
    hours = 2 * np.arcsin(np.sin(np.radians(10)) / 2) * 6371.0088 / 18.52
    assert result["lower_bound"] <= hours <= result["upper_bound"] < 1.001 * hours
    assert result["status"] == "certified"
    points = waypoints("a.gpx").points
    assert all(169.99 < abs(point.longitude) <= 180 for point in points)
    assert min(point.latitude for point in points) == pytest.approx(-60.38, abs=0.05)


def test_a_forecast_that_ends_just_too_soon(capfd):
    """The straight line could be sailed in time, but the way round the island cannot."""
    channel([0, 3]).to_netcdf("sea.nc")
    assert main(f"route sea.nc --from {ENDS[0]} --to {ENDS[1]} --speed 7.3".split()) == 2
    assert "The forecast ends at 2024-05-01T09:00:00Z" in capfd.readouterr().err


def test_no_input_is_overwritten(capfd):
    channel().to_netcdf("sea.nc")
    assert main(f"route sea.nc --from {ENDS[0]} --to {ENDS[1]} --speed 7 --gpx sea.nc".split()) == 2
    assert "would overwrite" in capfd.readouterr().err


@pytest.mark.slow
def test_beating_takes_few_tacks_and_a_voyage_can_be_added_to():
    channel().to_netcdf("sea.nc")
    voyage = mt.route("sea.nc", *ENDS[::-1], polar=write_polar(Path("boat.pol")))
    closed = dataclasses.replace(voyage, obstacles=[mt.Box([-4.6, 50], [-4.4, 50.5])])
    solution = mt.solve(closed, gap=0.03, time_limit=240)
    assert solution.status is mt.Status.CERTIFIED
    assert mt.verify(closed, solution).ok
    log = closed._log(solution)
    assert 1 <= log.tacks <= 6
    assert log.places[1].max() > 50.62


def test_marks_are_passed_and_named(capfd):
    channel().to_netcdf("sea.nc")
    words = f"route sea.nc --from {ENDS[0]} --via 50.75,-4.5 --to {ENDS[1]} --speed 6 --gap 5%"
    assert main([*words.split(), *"--json --gpx a.gpx --csv a.csv --plot".split()]) == 0
    result, points = json.loads(capfd.readouterr().out), waypoints("a.gpx").points
    assert result["status"] == "certified"
    (mark,) = (point for point in points if point.name == "MARK1")
    assert (mark.latitude, mark.longitude) == pytest.approx((50.75, -4.5))
    assert mark.time == datetime.datetime.fromisoformat(result["marks"][0])
    assert (mark.time - points[0].time).seconds == pytest.approx(
        3600 * result["via_times"][0], abs=1
    )
    assert "MARK1" in Path("a.csv").read_text()
    with pytest.raises(mt.InputError, match=r"mark 2 .* is off the chart"):
        mt.route("sea.nc", *ENDS, speed=6, via=iter(["50.75,-4.5", (10, 10)]))
    with pytest.raises(mt.InputError, match="Marks: 33"):
        mt.route("not read yet.nc", *ENDS, speed=6, via=["50.75,-4.5"] * 33)
