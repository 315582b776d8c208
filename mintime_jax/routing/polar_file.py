"""A polar from its rows, in any usual layout. Speeds are in knots, and angles in degrees."""

import os
import re

import numpy as np

from ..errors import InputError
from .polar_cells import Row, is_numeric, number_in, numbers_in, read_rows

Curves = dict[float, dict[float, float]]  # the boat's speed, by wind speed and then by angle

_FASTEST = 100.0  # knots; more is a lost decimal mark, or seconds per mile
_LIGHTEST, _STRONGEST = 40.0, 150.0  # knots of wind: the most for a polar's first and last
_OVER_THE_WIND, _UNDER_POWER = 4.0, 15.0  # times the wind, and knots more: no boat is faster
_VMG = re.compile("[vw]mg", re.I)
_TARGET = re.compile(
    r"(beat|run|gybe|jibe|upwind|downwind|target)\W*(boat\W*)?(speed|bsp|btv)", re.I
)


def read_curves(path: str | os.PathLike[str]) -> Curves:
    """From a table with wind speeds across, or angles across; or from Expedition's pairs."""
    rows = read_rows(path)
    first = next((k for k, (_, cells) in enumerate(rows) if is_numeric(cells)), None)
    if first is None:
        raise InputError(
            f"{path} holds no polar. It needs a row of wind speeds, and then a row for each angle, "
            "separated by tabs, semicolons or commas."
        )
    if first > 0 and _is_spoilt_heading(rows[first - 1][1], rows[first][1]):
        first -= 1
    try:
        rows, best = _without_best_angles(rows[first:])
        while len(rows) > 1 and number_in(rows[1][1][0]) is None and is_numeric(rows[1][1]):
            _require_title(rows.pop(0), rows[0])
        while rows and not any(number_in(cell) is not None for cell in rows[-1][1]):  # a footer
            rows.pop()
        if not rows:
            raise InputError(" has no row of wind speeds.")
        return _checked(_from_pairs(rows) if _is_paired(rows) else _from_table(rows, best))
    except InputError as error:
        raise InputError(f"{path}{error}") from None


def _is_spoilt_heading(cells: list[str], below: list[str]) -> bool:
    """Else it would pass for a title, and the first angle's speeds for those of the wind."""
    numbers = sum(number_in(cell) is not None for cell in cells)
    return number_in(below[0]) is not None and len(cells) == len(below) < 2 * numbers + 1


def _without_best_angles(rows: list[Row]) -> tuple[list[Row], list[tuple[Row, Row]]]:
    """ORC gives the best angles to beat and to run a row each, and their VMG the row beside it."""
    is_free = [number_in(cells[0]) is None and is_numeric(cells) for _, cells in rows]
    best, taken = [], set()
    for k, (line, cells) in enumerate(rows):
        if not (is_free[k] and (_VMG.search(cells[0]) or _TARGET.search(cells[0]))):
            continue
        count = len(numbers_in(line, cells[1:]))
        for other in (j for j in (k - 1, k + 1) if 0 <= j < len(rows) and is_free[j]):
            angles = np.array(numbers_in(rows[other][0], rows[other][1][1:]))
            if len(angles) == count and not np.any((angles < 20) | (angles > 180)):
                best.append((rows[other], rows[k]))
                taken |= {k, other}
                is_free[k] = is_free[other] = False
                break
        else:
            if count > 1:
                raise InputError(f", line {line}: {cells[0]!r} has no row of angles beside it.")
    return [row for k, row in enumerate(rows) if k not in taken], best


def _require_title(row: Row, below: Row) -> None:
    """It may have numbers in it. But with as many as the next row, either could be the heading."""
    first, second = (sum(number_in(cell) is not None for cell in one[1]) for one in (row, below))
    if first == second > 1:
        raise InputError(
            f", line {below[0]}: {below[1][0]!r} is not an angle, and line {row[0]} already gives "
            "the wind speeds. A row of best angles needs a row beside it that is named VMG."
        )


def _is_paired(rows: list[Row]) -> bool:
    """Whether each row is a wind speed, and then rising angles that alternate with speeds."""
    for _, cells in rows:
        values = np.array([number_in(cell) for cell in cells if cell], float)
        angles, is_odd = values[1::2], len(values) % 2 == 1 and np.isfinite(values).all()
        if not (is_odd and len(angles) > 1 and np.all(np.diff(angles) >= 0) and angles[-1] > 90):
            return False
    return True


def _from_pairs(rows: list[Row]) -> Curves:
    curves: Curves = {}
    for line, cells in rows:
        wind, *rest = numbers_in(line, [cell for cell in cells if cell])
        for angle, speed in zip(rest[::2], rest[1::2], strict=True):
            _enter(curves, line, wind, angle, speed)
    return curves


def _from_table(rows: list[Row], best: list[tuple[Row, Row]]) -> Curves:
    (top, header), body = rows[0], [(k, numbers_in(k, cells)) for k, cells in rows[1:]]
    across, longest = numbers_in(top, header[1:]), max((len(row) for _, row in body), default=0)
    if number_in(header[0]) is not None and longest == len(across) + 2:  # it has no corner
        across = numbers_in(top, header)
    elif number_in(header[0]):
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
    for (line, angles), (_, gains) in best:
        if is_turned or not len(across) == len(numbers_in(line, angles[1:])):
            raise InputError(f", line {line}: it needs an angle for each wind speed of line {top}.")
        for wind, angle, gain in zip(
            across, numbers_in(line, angles[1:]), numbers_in(line, gains[1:]), strict=True
        ):
            is_made_good = _VMG.search(gains[0])
            speed = abs(gain / np.cos(np.radians(angle))) if is_made_good else gain
            if np.isfinite(speed):
                _enter(curves, line, wind, angle, float(speed))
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
    rows = [(wind, *pair) for wind in curves if wind > 0 for pair in curves[wind].items()]
    winds, sailed, speeds = np.transpose(rows)
    if winds.min() > _LIGHTEST or winds.max() > _STRONGEST:
        raise InputError(
            f": its winds run from {winds.min():g} to {winds.max():g} knots, which no polar's do. "
            "Check the row of wind speeds."
        )
    wind, angle, speed = rows[np.argmax(speeds - _OVER_THE_WIND * winds)]
    if speed > _OVER_THE_WIND * wind + _UNDER_POWER:
        raise InputError(
            f": no boat makes {speed:g} knots at {angle:g} degrees in {wind:g} knots of wind. "
            "Check the units, and the decimal marks."
        )
    upwind, downwind = (speeds[side].max(initial=0) for side in (sailed <= 10, sailed >= 170))
    if sailed.max() >= 170 and upwind > speeds.max() / 2 > 2 * downwind:
        raise InputError(
            ": it sails fast straight into the wind, and not away from it. An angle of 0 must be "
            "head to wind."
        )
    return curves
