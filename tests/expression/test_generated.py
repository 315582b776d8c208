"""A random program is either called unsupported, or enclosed. The guard is no part of this test."""

import jax
import numpy as np
import pytest
from exact import expressions, models
from generated_programs import generate

from mintime_jax.errors import InputError
from mintime_jax.expression.calculus import is_expressed, substitute
from mintime_jax.expression.enclosure import Enclosure

pytestmark = pytest.mark.usefixtures("float64")


def check(seed):
    """Returns how many values met a finite enclosure."""
    program, rng = generate(seed), np.random.default_rng(seed)
    try:
        jax.eval_shape(program, np.zeros(3))
    except (NotImplementedError, TypeError, ValueError):  # JAX itself refuses it
        with pytest.raises(InputError):
            expressions(program, 3)
        return 0
    nodes = expressions(program, 3)
    if not (rows := [i for i, node in enumerate(nodes) if is_expressed([node])]):
        return 0
    nodes, points = [nodes[i] for i in rows], rng.uniform(-2, 2, (3, 24))
    plain = {"xla_backend_optimization_level": 0}
    values = np.array(jax.jit(jax.vmap(program), compiler_options=plain)(points.T)).T[rows]
    sides = rng.choice([0, 1e-9, 1e-3, 0.3], 24) * rng.random((2, 3, 24))
    box, slack = (points - sides[0], points + sides[1]), 1e-9 * (1 + np.nan_to_num(abs(values)))
    taylor = np.stack([np.stack(model.range) for model in models(nodes, *box)], axis=1)
    is_finite = np.isfinite(values)
    with np.errstate(all="ignore"):
        for lower, upper, undefined in (Enclosure(nodes)(*box), taylor):
            is_inside = (lower - slack <= values) & (values <= upper + slack)
            is_foreseen = (undefined > 0) | np.isinf(lower) | np.isinf(upper)
            assert np.all(np.where(is_finite, is_inside, is_foreseen)), seed
        # The claims are built by substitution, which may simplify a NaN away but no number.
        lower, upper, _ = Enclosure(substitute(nodes, {}))(*box)
        assert np.all(~is_finite | (lower - slack <= values) & (values <= upper + slack)), seed
        return int(np.sum(is_finite & np.isfinite(upper - lower)))


@pytest.mark.parametrize(
    "seeds",
    [
        [*range(0, 24), 866, 913, 9160],  # these mix a NaN with a table, a sum and a solve
        pytest.param(range(24, 60), marks=pytest.mark.slow),
        *(pytest.param(range(k, k + 250), marks=pytest.mark.slow) for k in range(60, 10_060, 250)),
    ],
    ids=lambda seeds: f"from {seeds[0]}",
)
def test_generated_programs(seeds):
    assert sum(check(seed) > 0 for seed in seeds) > len(seeds) / 2
    jax.clear_caches()
