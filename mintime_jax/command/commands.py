"""What each `mintime` command does."""

import contextlib
import dataclasses
import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from .. import problems
from ..problems._gallery import GALLERY
from ..result.reading import load
from ..result.region import Region
from ..runtime import process
from ..runtime.cluster import is_writer
from ..verification import verify
from .hardware import list_devices
from .log import finite
from .problem_file import find_problem
from .solving import Answer, bound_region, check_outputs, solve_problem, solve_route


def dispatch(arguments: Namespace) -> int:
    process.choose_backends()
    if getattr(arguments, "distributed", False):
        process.join_cluster()
    if arguments.command not in ("list", "devices") and not getattr(arguments, "no_cache", False):
        process.keep_compilations()
    commands = {"solve": solve_problem, "route": solve_route, "region": bound_region}
    commands["devices"] = list_devices
    command = (commands | {"verify": _verify, "plot": _plot, "list": _list})[arguments.command]
    with _stdout_to_stderr():
        code, fields, text = command(arguments)
    if is_writer():
        print(json.dumps(fields, allow_nan=False) if getattr(arguments, "json", False) else text)
    return code


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Whatever the user's file or a native library prints must not spoil the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _in_either_order(problem: str | None, solution: str) -> tuple[str | None, str]:
    swapped = problem is not None and problem.endswith(".npz") and not solution.endswith(".npz")
    return (solution, problem) if swapped and problem is not None else (problem, solution)


def _verify(arguments: Namespace) -> Answer:
    name, path = _in_either_order(arguments.problem, arguments.solution)
    solution, problem = load(path), find_problem(str(name))
    result = verify(
        problem, solution, certifier=arguments.certifier, time_limit=arguments.time_limit
    )
    bracket = (
        f"{result.lower_bound:.7g} <= minimal {solution._objective} <= {result.upper_bound:.7g}"
    )
    text = f"{bracket}\n{'ok' if result.ok else 'NOT ok'}: {result.message}"
    text += " Its path is proved." * (result.ok and result.is_proved)
    return Answer(0 if result.ok else 1, finite(dataclasses.asdict(result)), text)


def _plot(arguments: Namespace) -> Answer:
    from ..plot import save_picture

    name, path = _in_either_order(arguments.problem, arguments.solution)
    picture = arguments.out or str(Path(path).parent / f"{Path(path).stem}.png")
    check_outputs({"--out": picture}, [path], picture)
    solution = load(path, None if name is None else find_problem(name))
    axes = arguments.axes and [int(axis) if axis.isdecimal() else axis for axis in arguments.axes]
    time = {"times" if isinstance(solution, Region) else "time": arguments.time}
    save_picture(solution.plot(axes=axes, **time), picture)
    return Answer(0, None, f"wrote {picture}")


def _list(arguments: Namespace) -> Answer:
    summaries = {name: GALLERY[name].__doc__ for name in problems.names()}
    lines = (f"{name:<19}{summary}" for name, summary in summaries.items())
    return Answer(0, summaries, "\n".join(lines))
