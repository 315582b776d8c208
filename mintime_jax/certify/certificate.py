"""What every proof of a lower bound has in common.

    lower_bound <= minimal time,   if `check` finds no fault

A certificate is plain data, and may come from any heuristic. Its `check` trusts none of it.
"""

import contextlib
from typing import Protocol

from ..errors import InputError, UnsupportedError
from ..model.model import Model
from ..runtime import deadline
from ..runtime.clock import Clock
from .chosen_reach import with_wider_reaches
from .memory import Memory


class Certificate(Protocol):
    @property
    def lower_bound(self) -> float:
        """What it claims."""

    def check(self, memory: Memory, certifier: str, clock: Clock) -> float | None:
        """The bound that it proves for `memory.model`; `None` if it is false, or time ran out."""


def _misfit(model: Model, certificate: Certificate) -> str:
    """A checker reads none of these, unless its certificate says that it does."""
    reads = getattr(certificate, "reads", ())
    if "links" not in reads and bool(model.linked) != bool(getattr(certificate, "phase_count", 0)):
        return "another `via` or `cyclic`"
    if model.has_open_sets and "open sets" not in reads:
        return "finite controls and starts"
    return "no terminal cost" if model.terminal_cost and "terminal cost" not in reads else ""


def prove_again(
    memory: Memory, certificate: Certificate, certifier: str, clock: Clock
) -> tuple[float, str]:
    """The bound that was proved; or 0, and what went wrong."""
    if fault := _misfit(memory.model, certificate):
        return 0.0, f"The stored certificate is about a problem with {fault}."
    try:
        with deadline.until(clock.last_moment):
            bound = _on_any_reach(memory, certificate, certifier, clock)
    except (UnsupportedError, InputError) as error:
        return 0.0, f"The problem cannot be bounded: {error}."
    except deadline.OverdueError:
        bound = None
    if bound is not None:
        return bound, ""
    if clock.expired():
        return 0.0, "The proof did not finish. Raise `time_limit`."
    return 0.0, "The stored certificate does not prove the stored lower bound."


def _on_any_reach(
    memory: Memory, certificate: Certificate, certifier: str, clock: Clock
) -> float | None:
    bound = certificate.check(memory, certifier, clock)
    for older in with_wider_reaches(memory) if bound is None else ():
        with contextlib.suppress(UnsupportedError, InputError):
            if (bound := certificate.check(older, certifier, clock)) is not None:
                break
    return bound
