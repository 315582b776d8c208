"""A route as GPX 1.1 and as CSV."""

import csv
import io
import os
from xml.etree import ElementTree

import numpy as np

from ..runtime.files import write_atomically
from .log import Log
from .places import later, show_time


def write_gpx(log: Log, path: str | os.PathLike[str]) -> None:
    namespace = "http://www.topografix.com/GPX/1/1"
    root = ElementTree.Element("gpx", version="1.1", creator="mintime_jax", xmlns=namespace)
    route = ElementTree.SubElement(root, "rte")
    ElementTree.SubElement(route, "name").text = "".join(filter(str.isprintable, log.title))
    ElementTree.SubElement(route, "desc").text = "Not for navigation."
    for name, time, latitude, longitude in _waypoints(log):
        point = ElementTree.SubElement(route, "rtept", lat=latitude, lon=longitude)
        ElementTree.SubElement(point, "time").text = time
        ElementTree.SubElement(point, "name").text = name
    ElementTree.indent(root)
    write_atomically(path, ElementTree.tostring(root, "UTF-8", xml_declaration=True) + b"\n")


def write_csv(log: Log, path: str | os.PathLike[str]) -> None:
    """A leg's figures stand in the row of the waypoint that it leaves."""
    (east, north), miles = np.radians(log.places), log.miles
    mercator = np.arcsinh(np.tan(north))
    columns = {
        "hours": log.hours,
        "course": np.r_[np.degrees(np.arctan2(np.diff(east), np.diff(mercator))) % 360, np.nan],
        "miles": np.r_[miles, np.nan],
        "knots": np.r_[miles / np.diff(log.hours), np.nan],
    }
    if log.winds is not None:
        columns["wind_knots"] = np.hypot(*log.winds)
        columns["wind_from"] = np.degrees(np.arctan2(*-log.winds)) % 360
    if log.angles is not None:
        columns["true_wind_angle"] = log.angles
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["name", "time", "latitude", "longitude", *columns])
    for waypoint, *figures in zip(_waypoints(log), *columns.values(), strict=True):
        writer.writerow([*waypoint, *("" if np.isnan(f) else f"{f:.4f}" for f in figures)])
    write_atomically(path, text.getvalue().encode())


def _waypoints(log: Log) -> list[tuple[str, str, str, str]]:
    """The names begin with letters, so that no spreadsheet takes them for numbers or formulas."""
    rows = zip(later(log.departure, log.hours), *log.places.round(7), strict=True)
    names = {k: f"MARK{number}" for number, k in enumerate(log.marks, 1)}
    return [
        (
            names.get(k, f"WP{k:03d}"),
            show_time(time),
            f"{north:.7f}",
            f"{(east + 180) % 360 - 180:.7f}",
        )
        for k, (time, east, north) in enumerate(rows)
    ]
