"""The cells of a polar's file, however it was saved."""

import codecs
import csv
import os
import re
import unicodedata
from pathlib import Path

import numpy as np

from ..errors import InputError

Row = tuple[int, list[str]]  # with its line's number


_LARGEST = 2**22  # bytes
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_NUMBER = re.compile(
    r"(?:tw[as] *=? *)?([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?) *(?:°|deg|kn|kts?|knots?)?",
    re.I,
)
# After a round of wrong encodings, a degree sign may be anything but a digit, a space or ASCII.
_DEGREE_SIGN = re.compile(r"(?<=\d)(?:[^\x00-\x7f\s\d\uff00-\uffef]|\?|&deg;)+")
_NOT_GIVEN = ("", "-", "nan", "na", "n/a", "#n/a", "null")


def read_rows(path: str | os.PathLike[str]) -> list[Row]:
    lines = _lines(path)
    for number, line in lines:
        if unit := re.search(r"\b(m/s|km/h|kph|mph)\b", line, re.I):
            raise InputError(f"{path}, line {number}: a polar must be in knots, not {unit[0]}.")
    # The right separator is the one that gives the most rows of numbers.
    splits = [[(k, _cells(line, mark)) for k, line in lines] for mark in "\t;|, "]
    rows = max(splits, key=lambda rows: sum(is_numeric(cells) for _, cells in rows))
    return _without_empty_columns([row for row in rows if any(row[1])])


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
    text = _DEGREE_SIGN.sub("°", re.sub("[\ufeff\u200b\x1a\0]", "", text))
    text = unicodedata.normalize("NFKC", text)
    lines = enumerate(text.splitlines(), 1)
    return [(k, line) for k, line in lines if not line.lstrip().startswith(("#", "!", "//"))]


def _cells(line: str, mark: str) -> list[str]:
    try:
        parts = _words(line) if mark == " " else next(csv.reader([line], delimiter=mark), [])
    except csv.Error:
        return []
    return [part.strip().strip("\"'").strip() for part in parts]


def _words(line: str) -> list[str]:
    """A label may have several, and a unit belongs to its number."""
    words = re.sub(r"(?<=\d)\s+(?=(°|deg|kn|kts?|knots?)(\s|$))", "", line, flags=re.I).split()
    is_label = [number_in(word) is None and word.lower() not in _NOT_GIVEN for word in words]
    count = max([*is_label, False].index(False), 1)
    return [" ".join(words[:count]), *words[count:]]


def number_in(cell: str) -> float | None:
    match = _NUMBER.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else None


def is_numeric(cells: list[str]) -> bool:
    given = [cell for cell in cells[1:] if cell.lower() not in _NOT_GIVEN]
    return len(given) > 0 and all(number_in(cell) is not None for cell in given)


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    used = sorted({k for _, cells in rows for k, cell in enumerate(cells) if cell})
    return [(line, [cells[k] for k in used if k < len(cells)]) for line, cells in rows]


def numbers_in(line: int, cells: list[str]) -> list[float]:
    """NaN for those that are not given."""
    for cell in cells:
        if number_in(cell) is None and cell.lower() not in _NOT_GIVEN:
            raise InputError(f", line {line}: {cell!r} is not a number.")
    values = [np.nan if (value := number_in(cell)) is None else value for cell in cells]
    while values and np.isnan(values[-1]):
        values.pop()
    return values
