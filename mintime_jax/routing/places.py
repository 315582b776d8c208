"""Positions and times as sailors write them, and distances on the sphere."""

import datetime
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError

MILES_PER_DEGREE = 6371.0088 / 1.852 * np.pi / 180  # nautical, on the Earth's mean radius

_NUMBER = r"\d+(?:\.\d*)?|\.\d+"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])? *(?P<sign>[-+])? *(?P<degrees>{_NUMBER})"
    rf"(?:(?: *[°d:] *| +|-)(?P<minutes>{_NUMBER})(?:(?: *['m:] *| +|-)(?P<seconds>{_NUMBER}))?)?"
    r"[ °'\"]*(?P<after>[NSEW])?"
)
# The degree signs, primes, quotes and dashes that word processors put in.
_PLAIN = str.maketrans("\xba\u02da\u2032\u2019\xb4\u2033\u201d\u2212\u2013", "°°'''\"\"--")


class Place(NamedTuple):
    longitude: float
    latitude: float

    def __str__(self) -> str:
        east = (self.longitude + 180) % 360 - 180
        north = f"{abs(self.latitude):.4f}{'NS'[bool(self.latitude < 0)]}"
        return f"{north} {abs(east):.4f}{'EW'[bool(east < 0)]}"


def read_place(name: str, given: Any) -> Place:
    """From text, or from a pair of a latitude and a longitude."""
    text = given if isinstance(given, str) else ";".join(map(_as_text, np.ravel(given)))
    plain = unicodedata.normalize("NFKC", text.translate(_PLAIN)).strip(" ()[]")
    plain = re.sub("[nsew]", lambda letter: letter[0].upper(), plain)
    if ";" in plain or plain.count(",") > 1:  # then commas between digits are decimal
        plain = re.sub(r"(?<=\d),(?=\d)", ".", plain)
    cuts = [(m.start(), m.end()) for m in re.finditer("[,;/]", plain)]
    cuts = cuts or [m.span() for m in re.finditer(r" +|(?<=[NSEW])|(?=[NSEW])", plain)]
    readings = {_place(plain[:first], plain[last:]) for first, last in cuts} - {None}
    if len(readings) != 1:
        raise InputError(
            f"{name}={text!r} is not a position. Give the latitude and then the longitude, "
            'like 54.80,13.12 or -33.9,151.3 or "54 48.0N, 13 07.2E".'
        )
    place = readings.pop()
    assert place is not None
    if abs(place.latitude) > 90 or not -180 <= place.longitude <= 360:
        raise InputError(
            f"{name}={text!r} is not on Earth. The latitude comes first, and is at most 90."
        )
    return Place((place.longitude + 180) % 360 - 180, place.latitude)


def _as_text(part: Any) -> str:
    return np.format_float_positional(part) if isinstance(part, np.floating) else str(part)


def _place(left: str, right: str) -> Place | None:
    first, second = _angle(left), _angle(right)
    if first is None or second is None or bool(first[1]) != bool(second[1]):
        return None
    if first[1] in ("E", "W"):
        first, second = second, first
    is_pair = first[1] in ("", "N", "S") and second[1] in ("", "E", "W")
    return Place(second[0], first[0]) if is_pair else None


def _angle(text: str) -> tuple[float, str] | None:
    """In degrees, and its hemisphere's letter if it has one."""
    if (match := _ANGLE.fullmatch(text.strip())) is None:
        return None
    parts = [part for part in match.group("degrees", "minutes", "seconds") if part]
    letter = match["before"] or match["after"] or ""
    is_doubled = (match["before"] and match["after"]) or (letter and match["sign"] == "-")
    if is_doubled or "." in "".join(parts[:-1]) or any(float(part) >= 60 for part in parts[1:]):
        return None
    size = sum(float(part) / 60**k for k, part in enumerate(parts))
    return -size if match["sign"] == "-" or letter in ("S", "W") else size, letter


def read_time(name: str, given: Any) -> np.datetime64:
    """In UTC, which is also what a time without a zone means."""
    moment = given.astype("datetime64[s]").item() if isinstance(given, np.datetime64) else given
    if not isinstance(moment, datetime.datetime):
        try:
            text = re.sub(r"\s*(UTC|GMT|Z)$", "+00:00", str(moment).strip().upper())
            moment = datetime.datetime.fromisoformat(text)
        except ValueError:
            raise InputError(
                f"{name}={given!r} is not a time. Write it like 2023-07-20T10:00, which is UTC, "
                "or like 2023-07-20T12:00+02:00."
            ) from None
    if moment.tzinfo is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(moment, "s")


def later(moment: np.datetime64, hours: Any) -> Any:
    return moment + np.round(3600 * np.asarray(hours)).astype("timedelta64[s]")


def show_time(moment: np.datetime64) -> str:
    return f"{np.datetime_as_string(moment, 's')}Z"


def miles_between(a: Any, b: Any) -> Any:
    """Along the great circle. Each holds a longitude and a latitude, or arrays of them."""
    (east_a, north_a), (east_b, north_b) = np.radians(a), np.radians(b)
    across = np.cos(north_a) * np.cos(north_b) * np.sin((east_b - east_a) / 2) ** 2
    chord = np.sqrt(np.minimum(np.sin((north_b - north_a) / 2) ** 2 + across, 1))
    return MILES_PER_DEGREE * np.degrees(2 * np.arcsin(chord))
