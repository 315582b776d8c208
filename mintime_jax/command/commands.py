"""What each `mintime` command does."""

import contextlib
import dataclasses
import json
import math
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import problems
from ..errors import InputError
from ..problems._gallery import GALLERY
from ..result.reading import load
from ..result.records import Status
from ..result.solution import Solution
from ..runtime import devices, process
from ..runtime.files import require_writable
from ..solver.solve import solve
from ..verification import verify
from .problem_file import find_problem
from .progress import progress_line


def dispatch(arguments: Namespace) -> int:
    if getattr(arguments, "distributed", False):
        process.join_cluster()
    if arguments.command != "list" and not getattr(arguments, "no_cache", False):
        process.keep_compilations()
    command = {"solve": _solve, "verify": _verify, "plot": _plot, "list": _list}[arguments.command]
    with _stdout_to_stderr():
        code, fields, text = command(arguments)
    if devices.is_writer():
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


@contextlib.contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """The first Ctrl-C or SIGTERM asks the solver to stop; a second Ctrl-C does not wait."""
    caught: list[int] = []

    def note(number: int, _: Any) -> None:
        if number == signal.SIGINT and caught:
            raise KeyboardInterrupt
        caught.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _finite(fields: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in fields.items()
    }


def _solve(arguments: Namespace) -> tuple[int, Any, str]:
    name = Path(arguments.problem).stem
    picture = f"{name}.png" if arguments.plot == "" else arguments.plot
    outputs = {"--out": arguments.out, "--csv": arguments.csv, "--plot": picture}
    _check_outputs(outputs, arguments.problem, picture)
    with _caught_signals() as caught:
        problem = find_problem(arguments.problem)
        with progress_line(devices.is_writer() and not arguments.json) as callback:
            solution = solve(
                problem,
                certifier=None if arguments.certifier == "none" else arguments.certifier,
                callback=callback,
                should_stop=lambda: bool(caught),
                **{
                    option: getattr(arguments, option)
                    for option in ("degree", "gap", "time_limit", "seed", "samples", "checkpoint")
                },
            )
        stopped = solution.status is Status.INTERRUPTED
        if stopped and not (arguments.out or arguments.checkpoint):
            outputs["--out"] = _unused(name)
        if devices.is_writer():
            _write(solution, outputs["--out"], arguments.csv, None if stopped else picture)
    names = ("lower_bound", "upper_bound", "estimate", "gap", "status", "message", "feedback_time")
    fields = {name: getattr(solution, name) for name in (*names, "seconds")}
    fields["miss"] = solution.trajectory and solution.trajectory.miss
    code = 0 if solution.trajectory is not None or solution.status is Status.UNREACHABLE else 1
    return (
        128 + (caught or [signal.SIGTERM])[0] if stopped else code,
        _finite(fields),
        str(solution),
    )


def _check_outputs(outputs: dict[str, str | None], source: str, picture: str | None) -> None:
    taken = {Path(source).expanduser().resolve()} if Path(source).expanduser().is_file() else set()
    for flag, path in outputs.items():
        if path is not None:
            require_writable(flag, path)
            if (resolved := Path(path).expanduser().resolve()) in taken:
                raise InputError(f"{flag}={path!r} would overwrite another file of this command.")
            taken.add(resolved)
    if picture is not None:
        from ..plot import picture_format

        picture_format(picture)


def _unused(name: str) -> str:
    candidates = (f"{name}-interrupted{f'-{i}' * (i > 1)}.npz" for i in range(1, sys.maxsize))
    return next(path for path in candidates if not Path(path).exists())


def _write(solution: Solution, out: str | None, csv: str | None, picture: str | None) -> None:
    if out is not None:
        solution.save(out)
    if csv is not None and solution.trajectory is not None:
        solution.trajectory.to_csv(csv)
    elif csv is not None:
        print(f"mintime: there is no trajectory to write to {csv}", file=sys.stderr)
        csv = None
    if picture is not None:
        from ..plot import save_picture

        save_picture(solution.plot(), picture)
    for path in filter(None, (out, csv, picture)):
        print(f"mintime: wrote {path}", file=sys.stderr)


def _in_either_order(problem: str | None, solution: str) -> tuple[str | None, str]:
    swapped = problem is not None and problem.endswith(".npz") and not solution.endswith(".npz")
    return (solution, problem) if swapped and problem is not None else (problem, solution)


def _verify(arguments: Namespace) -> tuple[int, Any, str]:
    name, path = _in_either_order(arguments.problem, arguments.solution)
    solution, problem = load(path), find_problem(str(name))
    result = verify(
        problem, solution, certifier=arguments.certifier, time_limit=arguments.time_limit
    )
    bracket = (
        f"{result.lower_bound:.7g} <= minimal {solution._objective} <= {result.upper_bound:.7g}"
    )
    text = f"{bracket}\n{'ok' if result.ok else 'NOT ok'}: {result.message}"
    return 0 if result.ok else 1, _finite(dataclasses.asdict(result)), text


def _plot(arguments: Namespace) -> tuple[int, Any, str]:
    from ..plot import save_picture

    name, path = _in_either_order(arguments.problem, arguments.solution)
    picture = arguments.out or str(Path(path).parent / f"{Path(path).stem}.png")
    _check_outputs({"--out": picture}, path, picture)
    solution = load(path, None if name is None else find_problem(name))
    axes = arguments.axes and [int(axis) if axis.isdecimal() else axis for axis in arguments.axes]
    save_picture(solution.plot(axes=axes, time=arguments.time), picture)
    return 0, None, f"wrote {picture}"


def _list(arguments: Namespace) -> tuple[int, Any, str]:
    summaries = {name: GALLERY[name].__doc__ for name in problems.names()}
    return 0, summaries, "\n".join(f"{name:<19}{summary}" for name, summary in summaries.items())
