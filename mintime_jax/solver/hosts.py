"""One call on several hosts. The first decides, and the others lend it their cores."""

import dataclasses
import functools
import io
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..loop.task import Task
from ..model.model import Model
from ..result import reading, writing
from ..result.solution import Solution
from ..runtime.clock import Clock
from ..runtime.messages import packed, unpacked
from ..runtime.parallel.hosts import Meeting, meeting
from ..runtime.parallel.remote import LINES, Line, serving
from ..runtime.parallel.team import team_of
from ..verification import verify_model
from .run import run


def run_on_all_hosts(task: Task) -> Solution:
    with meeting(task.options.core_count) as met:
        return _lead(task, met) if met.index == 0 else _follow(task, met)


def shared_out(
    models: list[Model], solved: Callable[[list[Model]], list[Solution]]
) -> list[Solution]:
    """Process `p` solves the starts `p`, `p + count` and so on, and those of any that is lost."""
    solutions: dict[int, Solution] = {}
    with meeting(0) as met:
        shares = [range(index, len(models), met.count) for index in range(met.count)]

        def solve_share(share: range) -> None:
            solutions.update(zip(share, solved([models[k] for k in share]), strict=True))

        solve_share(shares[met.index])
        for k in shares[met.index]:
            met.put(f"start/{k}", _as_message(solutions[k], models[k]))
        for index in met.others:
            for k in shares[index]:
                if (
                    message := met.get(f"start/{k}", functools.partial(met.is_gone, index))
                ) is None:
                    solve_share(shares[index])
                    break
                solutions[k] = _received(message, models[k])
    return [solutions[k] for k in range(len(models))]


def _lead(task: Task, met: Meeting) -> Solution:
    asked = task.clock.should_stop or bool

    def should_stop() -> bool:
        return asked() or any(other.wants_to_stop for other in met.present.values())

    clock = dataclasses.replace(task.clock, should_stop=should_stop)
    try:
        with team_of(task.options.core_count) as team:

            def take_on(index: int, cores: int) -> None:
                team.remote_cores += cores
                for number in range(LINES * cores):
                    team.take_on(Line(met, index, number))

            met.greet(take_on)
            solution = run(dataclasses.replace(task, clock=clock)).solution
    except BaseException as error:
        met.put("result", packed((isinstance(error, InputError), f"{error}" or repr(error))))
        raise
    met.put("result", _as_message(solution, task.model))
    return solution


def _follow(task: Task, met: Meeting) -> Solution:
    def is_hopeless() -> bool:
        met.wants_to_stop |= task.clock.stopped()
        return met.is_gone(0)

    with serving(met):
        message = met.get("result", is_hopeless)
    if message is None:
        raise RuntimeError("The first process was lost. Run again, to resume from its checkpoint.")
    solution = _received(message, task.model)
    if task.options.callback is not None:
        for record in solution.history:
            task.options.callback(record)
    return solution


def _as_message(solution: Solution, model: Model) -> bytes:
    return packed((model.digest(), writing.encode(solution)))


def _received(message: bytes, model: Model) -> Solution:
    """Unless the sender's problem is this one to the last bit, the bracket is proved again."""
    digest, content = unpacked(message)
    if isinstance(content, str):
        raise (InputError if digest else RuntimeError)(f"In the first process: {content}")
    solution = reading.decode("another process", dict(np.load(io.BytesIO(content))))
    if digest != model.digest():
        certifier = "scip" if solution.options["certifier"] == "scip" else "taylor"
        if not (verdict := verify_model(model, solution, certifier, Clock.endless())):
            raise InputError(
                f"The processes were given different problems. {verdict.message} "
                "Give each the same one."
            )
    return reading.with_model(solution, model)
