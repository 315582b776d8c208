"""The thresholds of the mesh. Shares and losses are of the time that is to be bounded."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class MeshSettings:
    first_cells: int = 400  # rectangles
    most_knots: int = 24  # on each axis, from the faces of the thinnest walls
    inset: float = 1e-6  # of a wall's thickness: knots lie inside it, so that cells are barred
    growth: float = 0.6  # the share of new cells that a round asks for
    most_cuts: int = 4  # of one cell in one round
    gain_by_cut: float = 2.5  # the factor by which a cut lowers each part's loss
    most_cells: int = 250_000
    accuracy: float = 0.25  # of the program, as a share of the gap that is left
    directions: tuple[int, int] = (24, 96)  # of a polygon, at least and at most
    polygon_loss: float = 0.05  # as a share of the gap that is left
    crowding: float = 3.0
    precision: float = 0.04  # of the rates in the proof, likewise
    bands: int = 128
    most_inflation: float = 100.0
    good_pace: float = 0.9  # while each round leaves this share of the gap, the mesh goes first
    most_slow_rounds: int = 2
    most_idle_rounds: int = 6
    steps: int = 80  # of the first search for a path; later ones take more
    most_searches: int = 4
    seconds_per_row: float = 7e-8  # nominal, like the next two: in one iteration of the program
    seconds_per_box: float = 1e-7  # and for each instruction of the dynamics
    search_effort: float = 1.5


SETTINGS = MeshSettings()
