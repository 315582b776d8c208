"""The separation oracle: where does a value function break either inequality most?

Samples are made on the device, a block at a time, and only each block's best survive, so
memory does not grow with their number. The survivors then climb to local maxima.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..expression.grid import Array
from ..model.domain import Boxes
from ..model.system import System
from ..runtime import devices
from ..runtime.kernel import batchable_kernel
from ..value.function import ValueFunction
from ..value.hamiltonian import explicit_minimum, pairing
from .ascent import EXIT, PATH, TARGET, climb

STREAMS = 32
_MOMENT = 1e-7  # of the value function's box


class Question(NamedTuple):
    """Violations are relative to `horizon`. See docs/method.md for `focus`."""

    system: System
    value: ValueFunction
    horizon: Array
    start_value: Array
    focus: Array


class Stream(NamedTuple):
    """One device-sized share of the work. Stacked, the leading axis runs over streams."""

    path: Boxes  # one box to sample each inequality in
    target: Boxes
    shift: Array  # of the quasi-random sequence
    seeds: Array  # more points to climb from, `(1 + n + m, count)`; NaN leaves a control open
    seed_boxes: Boxes
    seed_kinds: Array
    target_kind: Array


class Found(NamedTuple):
    points: Array  # `(t, x, u)` in columns
    violations: Array  # -inf where the point is outside its set
    kinds: Array


def path_violation(question: Question, z: Any, jet: Any, hamiltonian: Array) -> Array:
    off_front = (z[0] + jet[0] - question.start_value) / question.horizon
    return -(1 + jet[1] + hamiltonian + question.focus * off_front**2)


def quasi_random(shift: Array, first: Array, count: int, lower: Array, upper: Array) -> Array:
    """Columns of a Kronecker sequence, stretched so that some land on each face."""
    ratio = 2.0
    for _ in range(32):
        ratio = (1 + ratio) ** (1 / (len(shift) + 1))
    steps = ratio ** -np.arange(1.0, len(shift) + 1)[:, None]
    unit = shift[:, None] + steps * (first + jnp.arange(count))
    unit = jnp.clip(1.2 * (unit - jnp.floor(unit)) - 0.1, 0, 1)
    return lower[:, None] + unit * (upper - lower)[:, None]


def block_violations(question: Question, left: Array, right: Array, dtype: Any) -> Array:
    """The violation of the path inequality at every pair of a column of each argument."""
    jet = question.value.on_pairs(left, right, dtype)
    question = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), question)
    system, z = question.system, [*left[:, :, None].astype(dtype), *right[:, None].astype(dtype)]

    def lowest(best: Array, u: Array) -> tuple[Array, None]:
        return jnp.minimum(best, explicit_minimum(system, z, jet[2:], u)[0]), None

    if len(system.candidates) == 1:
        hamiltonian = explicit_minimum(system, z, jet[2:], system.candidates[0])[0]
    else:
        hamiltonian = jax.lax.scan(lowest, jnp.full_like(jet[0], jnp.inf), system.candidates)[0]
    violation = path_violation(question, z, jet, hamiltonian)
    usable = jnp.isfinite(violation)
    for level in system.path_levels(jnp, z[0], z[1:]):
        usable &= level <= 0
    return jnp.where(usable, violation, -jnp.inf)


def screen(
    question: Question, stream: Stream, blocks: Array, *, side: int, winners: int, dtype: Any
) -> Array:
    """The best of `blocks * side**2` samples in each of `winners` groups, as columns."""
    split = question.value.basis.layout.split
    (lower, upper), shift = stream.path, stream.shift

    def block(index: Array, best: Array) -> Array:
        # Steps of different lengths keep the two groups from moving together.
        left = quasi_random(shift[:split], index * side, side, lower[:split], upper[:split])
        right = quasi_random(shift[split:], index * 3 * side, side, lower[split:], upper[split:])
        violations = block_violations(question, left, right, dtype)
        by_row = violations.max(axis=1).reshape(winners, -1)
        rows = jnp.argmax(by_row, axis=1) + np.arange(0, side, side // winners)
        columns = jnp.argmax(violations[rows], axis=1)
        new = jnp.concatenate([by_row.max(axis=1)[None], left[:, rows], right[:, columns]])
        return jnp.where(new[0] >= best[0], new, best)

    return jax.lax.fori_loop(0, blocks, block, jnp.full((1 + len(lower), winners), -jnp.inf))[1:]


def _around(question: Question, z: Array, u: Sequence[Array]) -> tuple[Array, Array, Array]:
    """The path violation and the value on a stencil, and `(t, x, u)` at its centres `z[:, 0]`.

    They are exact at the centres, and of first order around them. Of the value's Hessian, only
    the product with the velocity matters there, so two evaluations serve in any dimension.
    """
    system, value, centre = question.system, question.value, z[:, 0]
    lower, upper = value.basis.box
    held = [jnp.broadcast_to(component, z.shape[1:])[0] for component in u]

    def probe(move: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        jet = value(centre + move)
        best = jnp.broadcast_arrays(centre[0], *explicit_minimum(system, centre, jet[2:], held)[1])
        velocity = jnp.concatenate([jnp.ones_like(centre[:1]), system.dynamics(*centre, *best[1:])])
        moment = _MOMENT / jnp.max(abs(velocity) / (upper - lower)[:, None], axis=0)
        return moment * velocity, (jet, jnp.stack(best[1:]), moment)

    # At the centres, then a moment later along the best motion: as a loop, this compiles once.
    (jet, later), best, moments = jax.lax.scan(probe, jnp.zeros_like(centre), length=2)[1]
    curvature = jnp.nan_to_num((later[1:] - jet[1:]) / moments[0], posinf=0, neginf=0)
    moves = z - centre[:, None]
    values = jet[0] + pairing(jet[1:], moves)
    hamiltonian = explicit_minimum(system, z, jet[2:], u)[0]
    on_path = path_violation(question, z, [values, jet[1] + pairing(curvature, moves)], hamiltonian)
    return on_path, values, jnp.concatenate([centre, best[0]])


def _search(question: Question, streams: Stream, blocks: Array, **screening: Any) -> Array:
    system, controls, value = question.system, question.system.controls, question.value
    size, sampled = 1 + system.size, controls.sampled
    winners = jax.lax.map(lambda stream: screen(question, stream, blocks, **screening), streams)
    # The target is small, so its samples go straight to the ascent.
    fresh = jax.vmap(lambda s: quasi_random(s.shift, 0, 2, *s.target))(streams)

    def join(*parts: Array) -> Array:
        """From `(streams, rows, points)`, each part broadcast, to `(rows, all points)`."""
        counts = [(*parts[-1].shape[:2], like.shape[2]) for like in (winners, fresh, streams.seeds)]
        joined = jnp.concatenate(list(map(jnp.broadcast_to, parts, counts)), axis=2)
        return joined.swapaxes(0, 1).reshape(joined.shape[1], -1)

    z = join(winners, fresh, streams.seeds[:, :size])
    given = join(jnp.array(np.nan), jnp.array(np.nan), streams.seeds[:, size:])
    # Seeds are near their maxima already, so they take shorter steps.
    stride = join(jnp.array(1.0), jnp.array(1.0), 0 * streams.seeds[:, :1] + 0.3)
    kinds = join(jnp.array(PATH), streams.target_kind[:, None, None], streams.seed_kinds[:, None])[
        0
    ]
    box = [
        join(streams.path[end][..., None], streams.target[end][..., None], streams.seed_boxes[end])
        for end in (0, 1)
    ]
    chosen = jnp.broadcast_to(system.candidates[:1].T, (controls.size, z.shape[1]))
    if len(system.candidates) > 1:
        costs = explicit_minimum(system, z, value(z)[2:], system.candidates.T[..., None])[0]
        costs = jnp.broadcast_to(costs, (len(system.candidates), z.shape[1]))
        chosen = system.candidates[jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf), axis=0)].T
        chosen = jnp.where(jnp.isnan(given), chosen, given)
    if sampled:  # controls without an explicit minimum climb along with the point
        z = jnp.concatenate([z, chosen[np.array(sampled)]])
        for end, bound in enumerate((controls.lower, controls.upper)):
            box[end] = jnp.concatenate([box[end], 0 * z[size:] + bound[np.array(sampled), None]])

    def measure(stencil: Array) -> tuple[Array, Array]:
        z, u = stencil[:size], list(chosen)
        for i, moved in zip(sampled, stencil[size:], strict=True):
            u[i] = moved
        on_path, values, points = _around(question, z, controls.project(jnp, u))
        return jnp.where(kinds == PATH, on_path, values / question.horizon), points

    records = jnp.stack(climb(system, measure, z, (box[0], box[1]), kinds, stride))
    records = jnp.concatenate([records, jnp.broadcast_to(kinds, (2, 1, len(kinds)))], axis=1)
    return records.transpose(2, 0, 1)


@batchable_kernel
def _oracle(
    question: Question, streams: Stream, blocks: Array, *, over: Any, **screening: Any
) -> Array:
    def search(shared: tuple[Question, Array], streams: Stream) -> Array:
        return _search(shared[0], streams, shared[1], **screening)

    return devices.spread(search, over, (question, blocks), streams)


def default_samples(states: int, *, has_pieces: bool) -> int:
    if devices.is_accelerator():
        return 2**24
    return 2**19 if states > 2 else 2**17 if has_pieces else 2**15


def block_side(samples: int, streams: int, variables: int) -> int:
    """As large as the samples fill and the device's memory allows, for a fast product."""
    fitting = (devices.block_bytes() / (8 * (variables + 3))) ** 0.5
    return 2 ** int(np.log2(max(min(fitting, (samples / streams) ** 0.5), 32)))


def find_violations(
    question: Question,
    regions: Sequence[Boxes],
    seeds: Found,
    rng: np.random.Generator,
    *,
    samples: int,
    single_precision: bool,
    effort: int = 1,
) -> tuple[Found, Found]:
    """Points before and after their ascent. `regions` holds the boxes of each kind of cut."""
    over, size = devices.mesh(), regions[PATH].lower.shape[1]
    count = devices.round_up(STREAMS, over)
    present = [kind for kind in (TARGET, EXIT) if regions[kind].size] or [PATH]
    ends = np.resize(present, count)
    dealt = np.empty((2, 2, count, size))
    for kind, slot, rows in [
        (PATH, 0, np.arange(count)),
        *((k, 1, np.flatnonzero(ends == k)) for k in present),
    ]:
        order = np.resize(rng.permutation(regions[kind].size), len(rows))
        dealt[slot][:, rows] = np.stack(regions[kind])[:, order]
    picked = np.resize(np.arange(len(seeds.kinds)), (count, 4))
    points = seeds.points[:size].T[picked]
    kinds = np.where(np.isin(seeds.kinds[picked], present), seeds.kinds[picked], PATH)
    homes = np.empty((2, *points.shape))
    for kind in np.unique(kinds):
        homes[:, kinds == kind] = _nearest(regions[kind], points[kinds == kind])
    points = np.concatenate([np.clip(points, *homes), seeds.points[size:].T[picked]], axis=2)
    points, boxes = points.swapaxes(1, 2), Boxes(*homes.swapaxes(-1, -2))
    shifts = rng.random((count, size))
    streams = Stream(Boxes(*dealt[0]), Boxes(*dealt[1]), shifts, points, boxes, kinds, ends)
    side = block_side(samples, count, size)
    records = _oracle(
        question,
        streams,
        effort * -(-samples // (count * side**2)),
        over=over,
        side=side,
        winners=int(np.clip(2 ** np.floor(np.log2(question.value.size / count) + 0.3), 4, 16)),
        dtype=np.float32 if single_precision else np.float64,
    )
    before, after = (Found(r[1:-1], r[0], r[-1].astype(int)) for r in records.transpose(1, 2, 0))
    return before, after


def _nearest(boxes: Boxes, points: np.ndarray) -> np.ndarray:
    hull = boxes.hull()
    outside = np.maximum(boxes.lower - points[..., None, :], points[..., None, :] - boxes.upper)
    distance = (np.maximum(outside, 0) / (hull.upper - hull.lower + 1e-300)).clip(max=1e6).sum(-1)
    return np.stack(boxes)[:, distance.argmin(axis=-1)]
