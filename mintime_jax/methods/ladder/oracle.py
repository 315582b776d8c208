"""The separation oracle: where does a value function break either inequality most?

Samples are made on the device, a block at a time, and only each block's best survive, so
memory does not grow with their number. The survivors then climb to local maxima.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ...arithmetic.backend import Array
from ...model.domain import Boxes
from ...model.system import System
from ...runtime import devices, flow
from ...runtime.kernel import Kernel
from ...runtime.sharing import divided
from ...value.function import ValueFunction
from ...value.hamiltonian import explicit_minimum, pairing
from .ascent import PATH, climb
from .streams import Streams, deal, stretched

STREAMS = 32
_GROUPS, _WORTH_DIVIDING = 8, 2**17  # of streams, for the cores of a CPU, from so many samples
_COST = 256  # operations for each sample, roughly
_MOST_SAMPLES = 2**24
_MOMENT = 1e-7  # of the value function's box


class Question(NamedTuple):
    """Violations are relative to `horizon`. See docs/method.md for `focus`."""

    system: System
    value: ValueFunction
    horizon: Array
    start_value: Array
    focus: Array


class Found(NamedTuple):
    points: Float[np.ndarray, "1+n+m points"]
    violations: Array  # -inf where the point is outside its set
    kinds: Int[np.ndarray, " points"]


def path_violation(question: Question, z: Any, jet: Any, hamiltonian: Array) -> Array:
    off_front = (z[0] + jet[0] - question.start_value) / question.horizon
    return -(1 + jet[1] + hamiltonian + question.focus * off_front**2)


def quasi_random(shift: Array, first: Array, count: int, lower: Array, upper: Array) -> Array:
    """Columns of a Kronecker sequence."""
    ratio = 2.0
    for _ in range(32):
        ratio = (1 + ratio) ** (1 / (len(shift) + 1))
    steps = ratio ** -np.arange(1.0, len(shift) + 1)[:, None]
    unit = shift[:, None] + steps * (first + jnp.arange(count))
    return stretched(jnp, unit - jnp.floor(unit), lower[:, None], upper[:, None])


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
        hamiltonian = flow.scan(lowest, jnp.full_like(jet[0], jnp.inf), system.candidates)[0]
    violation = path_violation(question, z, jet, hamiltonian)
    usable = jnp.isfinite(violation)
    for level in system.path_levels(jnp, z[0], z[1:]):
        usable &= level <= 0
    return jnp.where(usable, violation, -jnp.inf)


def screen(
    question: Question, stream: Streams, blocks: Array, *, side: int, winners: int, dtype: Any
) -> Array:
    """The best of `blocks * side**2` samples in each of `winners` groups, as columns."""
    split = question.value.basis.layout.split
    (lower, upper), shift = stream.boxes, stream.shifts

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

    return flow.fori_loop(0, blocks, block, jnp.full((1 + len(lower), winners), -jnp.inf))[1:]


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
    (jet, later), best, moments = flow.scan(probe, jnp.zeros_like(centre), length=2)[1]
    curvature = jnp.nan_to_num((later[1:] - jet[1:]) / moments[0], posinf=0, neginf=0)
    moves = z - centre[:, None]
    values = jet[0] + pairing(jet[1:], moves)
    hamiltonian = explicit_minimum(system, z, jet[2:], u)[0]
    on_path = path_violation(question, z, [values, jet[1] + pairing(curvature, moves)], hamiltonian)
    return on_path, values, jnp.concatenate([centre, best[0]])


@Kernel
@flow.inlined
def _oracle(question: Question, streams: Streams, blocks: Array, **screening: Any) -> Array:
    system, controls, value = question.system, question.system.controls, question.value
    size, sampled = 1 + system.size, controls.sampled
    winners = flow.map(lambda stream: screen(question, stream, blocks, **screening), streams)
    climbers = jax.lax.dynamic_update_slice(
        streams.climbers, winners.swapaxes(1, 2), (0, 0, 2 + 2 * size)
    )
    rows: Array = jnp.split(climbers.reshape(-1, climbers.shape[2]).T, 2 + size * np.arange(4))
    (kinds, stride), *box, z, given = rows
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


def default_samples(states: int, *, has_pieces: bool) -> int:
    """On a card they grow with its memory, if they were enough to go there in the first place."""
    usual = 2**19 if states > 2 else 2**17 if has_pieces else 2**15
    if not (cards := devices.cards_for(_COST * usual)):
        return usual
    fitting = 2 ** int(np.log2(devices.block_bytes(cards[0]) / 64))
    return int(np.clip(fitting, usual, _MOST_SAMPLES))


def block_side(samples: int, variables: int, card: devices.Device | None) -> int:
    """As large as the samples fill and the device's memory allows, for a fast product."""
    fitting = (devices.block_bytes(card) / (8 * (variables + 3))) ** 0.5
    return 2 ** int(np.log2(max(min(fitting, (samples / STREAMS) ** 0.5), 32)))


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
    size, places = regions[PATH].lower.shape[1], devices.cards_for(_COST * samples)
    places = places or [None] * (_GROUPS if samples >= _WORTH_DIVIDING else 1)
    winners = int(np.clip(2 ** np.floor(np.log2(question.value.size / STREAMS) + 0.3), 4, 16))
    side = block_side(samples, size, places[0])
    streams = deal(regions, seeds.points, seeds.kinds, rng, count=STREAMS, winners=winners)

    def search(share: tuple[np.ndarray, devices.Device | None]) -> np.ndarray:
        rows, place = share
        return _oracle.on(place)(
            question,
            jax.tree.map(lambda leaf: leaf[rows], streams),
            effort * -(-samples // (STREAMS * side**2)),
            side=side,
            winners=winners,
            dtype=np.float32 if single_precision else np.float64,
        )

    shares = np.array_split(np.arange(STREAMS), min(len(places), STREAMS))
    records = np.concatenate(divided(search, zip(shares, places, strict=False)))
    before, after = (Found(r[1:-1], r[0], r[-1].astype(int)) for r in records.transpose(1, 2, 0))
    return before, after
