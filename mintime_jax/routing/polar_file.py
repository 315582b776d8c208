"""Reading a polar, however it was saved. Speeds are in knots, and angles in degrees."""

import codecs
import csv
import os
import re
import unicodedata
from pathlib import Path

import numpy as np

from ..errors import InputError

Curves = dict[float, dict[float, float]]  # the boat's speed, by wind speed and then by angle
Row = tuple[int, list[str]]  # with its line's number

_LARGEST = 2**22  # bytes
_FASTEST = 100.0  # knots; more is a lost decimal mark, or seconds per mile
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_NUMBER = re.compile(
    r"(?:tw[as] *=? *)?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) *(?:°|deg|kn|kts?|knots?)?",
    re.I,
)
_NOT_GIVEN = ("", "-", "nan", "na", "n/a", "#n/a", "null")


def read_curves(path: str | os.PathLike[str]) -> Curves:
    """From a table with wind speeds across, or angles across; or from Expedition's pairs."""
    lines = _lines(path)
    for number, line in lines:
        if unit := re.search(r"\b(m/s|km/h|kph|mph)\b", line, re.I):
            raise InputError(f"{path}, line {number}: a polar must be in knots, not {unit[0]}.")
    # The right separator is the one that gives the most rows of numbers.
    splits = [[(k, _cells(line, mark)) for k, line in lines] for mark in "\t;|, "]
    rows = max(splits, key=lambda rows: sum(_is_numeric(cells) for _, cells in rows))
    rows = _without_empty_columns([row for row in rows if any(row[1])])
    first = next((k for k, (_, cells) in enumerate(rows) if _is_numeric(cells)), None)
    if first is None:
        raise InputError(
            f"{path} holds no polar. It needs a row of wind speeds, and then a row for each angle, "
            "separated by tabs, semicolons or commas."
        )
    if first > 0 and _is_spoilt_heading(rows[first - 1][1], rows[first][1]):
        first -= 1
    rows = rows[first:]
    while len(rows) > 1 and _number(rows[1][1][0]) is None and _is_numeric(rows[1][1]):
        rows.pop(0)  # a title with numbers in it
    while not any(_number(cell) is not None for cell in rows[-1][1]):  # a footer
        rows.pop()
    try:
        return _checked(_from_pairs(rows) if _is_paired(rows) else _from_table(rows))
    except InputError as error:
        raise InputError(f"{path}{error}") from None


def _lines(path: str | os.PathLike[str]) -> list[tuple[int, str]]:
    file = Path(path).expanduser()
    if not file.is_file() or file.stat().st_size > _LARGEST:
        raise InputError(f"The polar {path} does not exist, or is far too large. Check the path.")
    data = file.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # only titles and degree signs can be affected
        text = data.decode("latin-1")
    text = unicodedata.normalize("NFKC", re.sub("[\ufeff\u200b\x1a\0]", "", text))
    lines = enumerate(text.splitlines(), 1)
    return [(k, line) for k, line in lines if not line.lstrip().startswith(("#", "!", "//"))]


def _cells(line: str, mark: str) -> list[str]:
    try:
        parts = line.split() if mark == " " else next(csv.reader([line], delimiter=mark), [])
    except csv.Error:
        return []
    return [part.strip().strip("\"'").strip() for part in parts]


def _number(cell: str) -> float | None:
    match = _NUMBER.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else None


def _is_numeric(cells: list[str]) -> bool:
    given = [cell for cell in cells[1:] if cell.lower() not in _NOT_GIVEN]
    return len(given) > 0 and all(_number(cell) is not None for cell in given)


def _is_spoilt_heading(cells: list[str], below: list[str]) -> bool:
    """Else it would pass for a title, and the first angle's speeds for those of the wind."""
    numbers = sum(_number(cell) is not None for cell in cells)
    return _number(below[0]) is not None and len(cells) == len(below) < 2 * numbers + 1


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    used = sorted({k for _, cells in rows for k, cell in enumerate(cells) if cell})
    return [(line, [cells[k] for k in used if k < len(cells)]) for line, cells in rows]


def _numbers(line: int, cells: list[str]) -> list[float]:
    """NaN for those that are not given."""
    for cell in cells:
        if _number(cell) is None and cell.lower() not in _NOT_GIVEN:
            raise InputError(f", line {line}: {cell!r} is not a number.")
    values = [np.nan if (value := _number(cell)) is None else value for cell in cells]
    while values and np.isnan(values[-1]):
        values.pop()
    return values


def _is_paired(rows: list[Row]) -> bool:
    """Whether each row is a wind speed, and then rising angles that alternate with speeds."""
    for _, cells in rows:
        values = np.array([_number(cell) for cell in cells if cell], float)
        angles, is_odd = values[1::2], len(values) % 2 == 1 and np.isfinite(values).all()
        if not (is_odd and len(angles) > 1 and np.all(np.diff(angles) >= 0) and angles[-1] > 90):
            return False
    return True


def _from_pairs(rows: list[Row]) -> Curves:
    curves: Curves = {}
    for line, cells in rows:
        wind, *rest = _numbers(line, [cell for cell in cells if cell])
        for angle, speed in zip(rest[::2], rest[1::2], strict=True):
            _enter(curves, line, wind, angle, speed)
    return curves


def _from_table(rows: list[Row]) -> Curves:
    (top, header), body = rows[0], [(k, _numbers(k, cells)) for k, cells in rows[1:]]
    across, longest = _numbers(top, header[1:]), max((len(row) for _, row in body), default=0)
    if _number(header[0]) is not None and longest == len(across) + 2:  # it has no corner
        across = _numbers(top, header)
    elif _number(header[0]):
        raise InputError(f", line {top}: the first row must be a label, and then the wind speeds.")
    if not np.isfinite(across).all() or len(set(across)) < len(across):
        raise InputError(f", line {top}: a heading is missing or repeated.")
    for (line, row), (_, cells) in zip(body, rows[1:], strict=True):
        if not row or np.isnan(row[0]) or not len(row) <= 1 + len(across) <= len(cells):
            raise InputError(
                f", line {line}: it needs an angle and {len(across)} speeds, as line {top} has "
                "that many headings. With decimal commas, separate by semicolons or tabs."
            )
    is_turned = max(across) > 90 >= max((row[0] for _, row in body), default=np.inf)
    # ORC gives the best angles of each wind speed a row of their own, with zeros for the others.
    filled = [np.flatnonzero(np.nan_to_num(row[1:])).tolist() for _, row in body]
    is_orc = 2 * len({columns[0] for columns in filled if len(columns) == 1}) > max(len(across), 2)
    curves: Curves = {}
    for (line, row), columns in zip(body, filled, strict=True):
        is_sparse = is_orc and row[0] != 0 and len(columns) < len(across) - (0 in across)
        for heading, speed in zip(across, row[1:], strict=False):
            if not (np.isnan(speed) or (is_sparse and speed == 0)):
                _enter(
                    curves, line, *((row[0], heading) if is_turned else (heading, row[0])), speed
                )
    return curves


def _enter(curves: Curves, line: int, wind: float, angle: float, speed: float) -> None:
    if not (wind >= 0 and -180 <= angle <= 360 and 0 <= speed <= _FASTEST):
        raise InputError(
            f", line {line}: {speed:g} knots at {angle:g} degrees in {wind:g} knots of wind "
            "is not possible. Check the units, and the decimal marks."
        )
    angle = min(abs(angle), 360 - angle)
    known = curves.setdefault(wind, {}).setdefault(angle, speed)
    # A best angle may fall on a listed one, and is rounded differently.
    if abs(known - speed) > 0.03 * max(known, speed):
        raise InputError(
            f", line {line}: {angle:g} degrees in {wind:g} knots of wind has two speeds, "
            f"{known:g} and {speed:g}. Both tacks must be alike."
        )
    curves[wind][angle] = max(known, speed)


def _checked(curves: Curves) -> Curves:
    angles = {angle for curve in curves.values() for angle in curve}
    moves = any(speed > 0 for wind in curves if wind > 0 for speed in curves[wind].values())
    if not moves or len(angles) < 2 or max(angles) < 7:
        raise InputError(" needs speeds above zero, for two or more angles in degrees.")
    return curves
