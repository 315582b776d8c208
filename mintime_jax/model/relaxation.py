"""A problem that relaxes another: each path of that gives one of it, which costs no more."""

from typing import Literal, NamedTuple

from .model import Model
from .projection import Block

Kind = Literal["phase", "direct", "block", "core", "momenta", "time", "compact", "mayer", "table"]


class Relaxation(NamedTuple):
    """Which one. `certify.relaxation` derives it.

    | Kind | Keeps |
    | --- | --- |
    | `phase` | One phase, from anywhere that the one before may end |
    | `direct` | All but the sets between phases that are alike |
    | `block` | Some of the states. What their rates read of the others counts as controls |
    | `core` | The linear core, with a convex bound on any running cost |
    | `momenta` | The functions of the state that move linearly |
    | `time` | All but the costs |
    | `compact` | All, with finite sets, and a terminal cost as a condition of the target |
    | `mayer` | All, with the cost as a state that a second phase pays off in time |
    | `table` | All, with a table for each costly function, and its error as a control |

    Attributes:
        kind: As above.
        phase: The number of the phase.
        begins: If that changes with time, its clock starts here, which is before any path does.
        block: The states that are kept.
        until: If positive, it is about the paths that cost no more.
        scales: Of each control whose infinite sides are to be made finite; 0 for the others.
        cells: Of each table.
    """

    kind: Kind = "phase"
    phase: int = 0
    begins: float = 0.0
    block: Block = ()
    until: float = 0.0
    scales: tuple[float, ...] = ()
    cells: int = 0


def is_late(model: Model, phase: int) -> bool:
    """Whether it matters when that phase begins."""
    return phase > 0 and not model.phases[phase].is_autonomous
