"""The largest inputs accepted. Anything beyond is refused before memory is allocated."""

import math

from .errors import InputError

LINEAR_STATES = 500
STATES = 100  # of any other model
CONTROLS = 100
FEW = 16  # states, and controls: the most for a method whose work grows faster than their cube
FINITE_CONTROLS = 256
OBSTACLES = 100_000
VIA = 32  # sets to pass on the way
OBSTACLES_IN_FORMULAS = 8  # with more, they are data, and only paths are held to them
DEGREE = 20
BASIS = 2_000  # the master problem holds about eight dense rows per function
TABLE_VALUES = 1_000_000
FILE_BYTES = 256 * 2**20  # a stored solution, unpacked


def require_at_most(what: str, size: int, limit: int, advice: str) -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,} is more than the limit of {limit:,}. {advice}")


def polynomial_size(degree: int, variables: int) -> int:
    return math.comb(degree + variables, variables)


def require_degree(degree: int, states: int) -> None:
    fitting = max(d for d in range(DEGREE + 1) if polynomial_size(d, states + 1) <= BASIS)
    if degree > fitting:
        raise InputError(
            f"degree={degree} on {states} states needs "
            f"{polynomial_size(degree, states + 1):,} basis functions; the limits are {BASIS:,} "
            f"functions and degree {DEGREE}. The most that fits is degree={fitting}. "
            "Or leave `degree` out, and the solver chooses a basis."
        )
