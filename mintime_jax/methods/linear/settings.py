"""The thresholds of the linear method. None bears on whether a bound or a path is true."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class LinearSettings:
    """Precisions are relative to the time. Misses and margins are in the states' units."""

    # The program
    first_level: int = 6  # of the steps: each is the time divided by two to its level
    level_in_time: int = 8  # if anything varies, as it is frozen on each step
    deepest_level: int = 26
    most_steps: int = 1500
    most_steps_with_limits: int = 500  # each may add full rows
    most_splits: int = 3  # of one step at once
    most_scale: float = 4.0
    accuracy: float = 1e-10  # of the conic solver
    weak: float = 1e-7  # units that the controls can move a direction by; below, it gets slack
    slack: float = 1e-11  # no more than rounding, as it may make a path much faster
    thin_target: float = 1e-8  # a side that counts as a point
    inside: float = 2e-8  # how far into a target with an interior the path aims
    first_sides: int = 48  # of the target; the others are watched once they are broken
    rows_per_step: int = 3  # that are added in one round
    most_rounds: tuple[int, int] = (3, 30)  # of adding rows: while it is out of reach, and not
    samples: int = 8  # on each step of a path, at which the limits are imposed
    # The costate
    degree: int = 12
    degree_in_time: int = 6
    residual: float = 1e-3  # of the margin that is expected
    nearly: float = 0.9  # a scale from which the margin is thin
    most_slabs: int = 6000
    # The search
    widest: tuple[float, float] = (1e-4, 5e-4)  # the precision for a small model, and a large one
    narrowest: float = 1e-8
    loss: float = 0.3  # of the margin: what holding the controls on each step may cost
    worth_proving: float = 0.1  # a scale; a lower one is surely followed by a better costate
    growth: tuple[float, float] = (1.1, 4.0)  # of the time, until the target is within reach
    most_probes: int = 40  # in one search for the first arrival
    most_costates: int = 400
    slow: float = 0.05  # of the open times: after a costate that covers less, try their middle
    retreat: float = 4.0  # by which the precision widens whenever a proof fails
    earliest: float = 1e-3  # of the survey's time: a bound that is not worth another try
    bisections: int = 5  # between the bound and the earliest time at which one failed
    most_corrections: int = 14  # of a path
    # With a cost
    most_unknowns: int = 1024
    graded_steps: int = 12  # at the end, each half as long as the last
    prices: tuple[float, ...] = (8.0, 128.0, 4096.0)  # of a slack of one width, in costs; in turn
    budget: float = 0.1  # of the first program's cost, on top of that
    corrections: int = 6  # of a path
    nearby: float = 0.1  # of the best time so far: where a better one is sought
    rough: float = 2e-3  # the widest precision
    # The loop
    cost: float = 0.2  # nominal seconds
    nonlinear_cost: float = 2.0  # if the dynamics are not linear
    least_effort: float = 0.01
    seconds_per_entry: float = 3e-6  # of the program; nominal
    # With several phases:
    most_linked: int = 6
    linked_of_many: tuple[int, int] = (4, 3)  # with more: in the first span, and in each later one
    most_unpriced: int = 4  # the same two, where the state between spans can have a price
    priced_of_many: tuple[int, int] = (3, 2)
    wave: int = 256  # boxes of durations that are split at once
    most_boxes: int = 300_000
    multiplier_samples: int = 12  # of each phase, for its multipliers
    reweightings: int = 8
    fits_for_prices: int = 4
    first_length: float = 1.0  # of the mean term: the least that any counts for, at first
    least_length: float = 1e-4  # and at last
    window: float = 1.0  # of the path's extent: a face that is further from it gets no multiplier
    span_gap: float = 0.5  # of the gap: how near a span's bound comes to what seems to be enough
    leading: float = 0.95  # of some durations: a bound this near makes them a warm start
    seconds_per_corner: float = 4e-5  # nominal
    effort_per_wave: float = 0.3
    hopeful_effort: float = 15.0  # after which it only shares
    between_tellings: float = 1.15  # times its effort


SETTINGS = LinearSettings()
