"""The commands that solve: `mintime solve`, `mintime route` and `mintime region`."""

import contextlib
import functools
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..model.problem import Problem
from ..model.sets import Box
from ..result.records import Record, Status
from ..result.region import Region
from ..result.solution import Solution
from ..runtime.cluster import is_writer
from ..runtime.files import require_writable
from ..runtime.kernel import library
from ..solver.region import solve_region
from ..solver.solve import solve
from .log import Log, finite
from .problem_file import find_problem
from .progress import Progress, showing_progress

Writer = Callable[[Any, str], None]  # of a solution or a region

_OPTIONS = ("degree", "gap", "time_limit", "seed", "samples", "checkpoint", "cores", "methods")
_FIELDS = ("lower_bound", "upper_bound", "estimate", "gap", "status", "message")


class Answer(NamedTuple):
    code: int
    fields: Any  # for `--json`
    text: str


def solve_problem(arguments: Namespace) -> Answer:
    name = Path(arguments.problem).stem
    outputs = _outputs(arguments, name, [arguments.problem])
    writers: dict[str, Writer] = {
        "--csv": _save_csv,
        "--plot": functools.partial(_save_picture, Solution.plot),
    }
    with _progress(arguments) as progress:
        with _caught_signals() as caught:
            solution = _run(find_problem(arguments.problem), arguments, caught, progress)
            failed = _write(solution, arguments, name, outputs, writers)
        is_usual = solution.seconds < arguments.time_limit / 2 and (arguments.json or arguments.out)
        failed += _build_feedback(solution, arguments, progress, by_default=is_usual and not failed)
    return _answer(solution, caught, failed)


def solve_route(arguments: Namespace) -> Answer:
    sources = [*arguments.weather, *filter(None, [arguments.polar, arguments.land])]
    outputs = _outputs(arguments, "route", sources)
    options = {
        name: getattr(arguments, name) for name in ("polar", "speed", "depart", "land", "via")
    }
    places = arguments.start, arguments.destination
    from ..routing.summary import summarise
    from ..routing.voyage import route

    with _progress(arguments) as progress:
        progress.doing("reading the weather")
        began = time.monotonic()
        voyage = route(arguments.weather, *places, hours=arguments.hours, **options)
        reading = time.monotonic() - began
        for note in voyage.notes if is_writer() else ():
            print(f"mintime: {note}", file=sys.stderr)
        writers: dict[str, Writer] = {"--gpx": voyage.to_gpx, "--csv": voyage.to_csv}
        writers["--plot"] = functools.partial(_save_picture, voyage.plot)
        with _caught_signals() as caught:
            solution = _run(voyage, arguments, caught, progress)
            failed = _write(solution, arguments, "route", outputs, writers)
        failed += _build_feedback(solution, arguments, progress, by_default=False)
    answer, summary = _answer(solution, caught, failed), summarise(voyage, solution, reading)
    return Answer(answer.code, answer.fields | summary.fields, summary.text)


def bound_region(arguments: Namespace) -> Answer:
    problem, name = find_problem(arguments.problem), Path(arguments.problem).stem
    picture = f"{name}.png" if arguments.plot == "" else arguments.plot
    outputs = {
        flag: path
        for flag, path in [("--out", arguments.out), ("--plot", picture)]
        if path is not None
    }
    check_outputs(outputs, [arguments.problem], picture)
    box = Box(arguments.lower or problem.states.lower, arguments.upper or problem.states.upper)
    options = {
        option: getattr(arguments, option) for option in ("gap", "time_limit", "seed", "cores")
    }
    with _caught_signals() as caught:
        region = solve_region(problem, box, should_stop=lambda: bool(caught), **options)
    writers: dict[str, Writer] = {
        "--out": Region.save,
        "--plot": functools.partial(_save_picture, Region.plot),
    }
    are_written = [_is_written(writers[flag], region, path) for flag, path in outputs.items()]
    code = 128 + caught[0] if caught else 2 if not all(are_written) else int(not region._layers)
    return Answer(
        code, {name: getattr(region, name) for name in ("gap", "message", "seconds")}, str(region)
    )


def check_outputs(outputs: Mapping[str, str], sources: Sequence[str], picture: str | None) -> None:
    files = (Path(source).expanduser() for source in sources)
    taken = {file.resolve() for file in files if file.is_file()}
    for flag, path in outputs.items():
        require_writable(flag, path)
        if (resolved := Path(path).expanduser().resolve()) in taken:
            raise InputError(f"{flag}={path!r} would overwrite another file of this command.")
        taken.add(resolved)
    if picture is not None:
        library("mintime_jax.plot").picture_format(picture)


def _outputs(arguments: Namespace, name: str, sources: Sequence[str]) -> dict[str, str]:
    """The files to write at the end, by flag."""
    picture = f"{name}.png" if arguments.plot == "" else arguments.plot
    given = {"--out": arguments.out, "--gpx": getattr(arguments, "gpx", None)}
    given |= {"--csv": arguments.csv, "--plot": picture}
    outputs = {flag: path for flag, path in given.items() if path is not None}
    log = {} if arguments.log is None else {"--log": arguments.log}
    check_outputs(outputs | log, sources, picture)
    if log and arguments.checkpoint is not None:  # `--out` may well be the checkpoint
        check_outputs({"--checkpoint": arguments.checkpoint} | log, [], None)
    return outputs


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


def _progress(arguments: Namespace) -> contextlib.AbstractContextManager[Progress]:
    return showing_progress(is_wanted=is_writer(), may_animate=not arguments.json)


def _run(problem: Problem, arguments: Namespace, caught: list[int], progress: Progress) -> Solution:
    listeners: list[Callable[[Record], None]] = [progress.note]
    if arguments.log is not None and is_writer():
        resumes = bool(arguments.checkpoint) and Path(arguments.checkpoint).expanduser().exists()
        listeners.append(Log(arguments.log, resumes=resumes).write)

    def tell(record: Record) -> None:
        for listener in listeners:
            listener(record)

    progress.doing("compiling, and searching for a trajectory")
    return solve(
        problem,
        certifier=None if arguments.certifier == "none" else arguments.certifier,
        callback=tell,
        should_stop=lambda: bool(caught),
        **{option: getattr(arguments, option) for option in _OPTIONS},
    )


def _write(
    solution: Solution,
    arguments: Namespace,
    name: str,
    outputs: Mapping[str, str],
    writers: Mapping[str, Writer],
) -> list[str]:
    """The files that could not be written."""
    failed = []
    if solution.status is Status.INTERRUPTED:
        outputs = {flag: path for flag, path in outputs.items() if flag != "--plot"}
        if not (arguments.out or arguments.checkpoint):
            outputs = {"--out": _unused(name), **outputs}
    for flag, path in outputs.items() if is_writer() else ():
        if flag in ("--csv", "--gpx") and solution.trajectory is None:
            print(f"mintime: there is no trajectory to write to {path}", file=sys.stderr)
            continue
        writer = writers.get(flag, functools.partial(Solution.save, feedback=False))
        if _is_written(writer, solution, path):
            print(f"mintime: wrote {path}", file=sys.stderr)
        else:
            failed.append(path)
    return failed


def _is_written(writer: Writer, solution: Solution | Region, path: str) -> bool:
    """Whatever goes wrong, the result is still to be printed, and the other files written."""
    try:
        writer(solution, path)
    except Exception as error:
        reason = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        print(f"mintime: could not write {path}: {reason}", file=sys.stderr)
        return False
    return True


def _build_feedback(
    solution: Solution, arguments: Namespace, progress: Progress, *, by_default: bool
) -> list[str]:
    """After the files are written, so that stopping it loses nothing. Any that then fails."""
    is_wanted = by_default if arguments.feedback is None else arguments.feedback
    is_due = is_wanted and is_writer() and solution.status is not Status.INTERRUPTED
    if is_due:
        progress.doing("building the feedback")
    try:
        is_built = is_due and solution.feedback_time is not None
    except Exception as error:
        print(f"mintime: no feedback could be built: {error!r}", file=sys.stderr)
        return []
    is_due = is_built and arguments.out is not None
    return (
        [arguments.out]
        if is_due and not _is_written(Solution.save, solution, arguments.out)
        else []
    )


def _unused(name: str) -> str:
    candidates = (f"{name}-interrupted{f'-{i}' * (i > 1)}.npz" for i in range(1, sys.maxsize))
    return next(path for path in candidates if not Path(path).exists())


def _save_csv(solution: Solution, path: str) -> None:
    assert solution.trajectory is not None
    solution.trajectory.to_csv(path)


def _save_picture(draw: Callable[[Any], Any], solution: Solution | Region, path: str) -> None:
    library("mintime_jax.plot").save_picture(draw(solution), path)


def _answer(solution: Solution, caught: list[int], failed: list[str]) -> Answer:
    fields = {name: getattr(solution, name) for name in (*_FIELDS, "seconds")}
    fields["feedback_time"] = (verdict := solution._feedback.verdict) and verdict.time
    fields["miss"] = solution.trajectory and solution.trajectory.miss
    fields["is_proved"] = solution.trajectory is not None and solution.trajectory.is_proved
    if solution._scene.via:
        fields["via_times"] = solution.trajectory and solution.trajectory.via_times.tolist()
    code = 0 if solution.trajectory is not None or solution.status is Status.UNREACHABLE else 1
    code = 2 if failed else code
    if solution.status is Status.INTERRUPTED:
        code = 128 + (caught or [signal.SIGTERM])[0]
    return Answer(code, finite(fields), solution._summary(unbuilt="not built; ask with --feedback"))
