"""The live line on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from ..result.records import Record, relative_gap

_DOING = {"search": "a path", "cuts": "cutting planes", "proof": "a proof"}


@contextlib.contextmanager
def progress_line(wanted: bool) -> Iterator[Callable[[Record], None] | None]:
    """A callback for `solve`, or `None` where nobody is watching."""
    if not (wanted and sys.stderr.isatty()):
        yield None
        return
    from rich.console import Console

    with Console(stderr=True, highlight=False).status(
        "compiling, and searching for a trajectory"
    ) as status:
        yield lambda record: status.update(describe(record))


def describe(record: Record) -> str:
    bracket = f"{record.lower_bound:.6g} <= T <= {record.upper_bound:.6g}"
    gap = 100 * relative_gap(record.lower_bound, record.upper_bound)
    basis = f", degree {record.degree}" if record.method == "ladder" else ""
    doing = f"{record.method}: {_DOING[record.stage]}{basis}"
    return f"{record.seconds:.0f} s  {bracket}  gap {gap:.3g}%  {doing}"
