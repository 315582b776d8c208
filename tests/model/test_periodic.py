"""Every reading of a set on a circle agrees with the naive one."""

import numpy as np
import pytest
from numpy import inf, pi
from reference import line

import mintime_jax as mt
from mintime_jax.certify.constraints import path_constraints
from mintime_jax.expression.formula import Formula
from mintime_jax.model.build import build_model
from mintime_jax.model.domain import Boxes, target_images

pytestmark = pytest.mark.usefixtures("float64")

ANGLES = np.linspace(-pi, pi, 720, endpoint=False) + 1e-3
SIDES = [(2, inf), (-inf, -1), (2.5, 4), (-40, -39), (1 + 2e3 * pi, 2 + 2e3 * pi), (0.1, 6)]


def on_a_circle(**changes):
    return build_model(line(states=mt.Box(-pi, pi), periodic=[0], **changes))


def is_inside(lower, upper):
    if np.isinf(upper - lower):
        return (lower < ANGLES) & (upper > ANGLES)
    return (ANGLES - lower) % (2 * pi) < upper - lower


@pytest.mark.parametrize(("lower", "upper"), SIDES)
def test_obstacles(lower, upper):
    model, expected = on_a_circle(obstacles=[mt.Box(lower, upper)]), is_inside(lower, upper)
    points, turned = np.stack([0 * ANGLES, ANGLES]), (ANGLES + 6 * pi)[None]
    for levels in (
        Formula.of(path_constraints(model)).on_host(points).max(axis=0),
        model.path_levels(np.vstack([0 * turned, turned]))[0],
        model.system.obstacles[0].depth(np, turned, turned, np.ones(1)),
    ):
        np.testing.assert_array_equal(levels > 0, expected)


@pytest.mark.parametrize(("lower", "upper"), [*SIDES, (0, 2 * pi), (-1e20, 1e20)])
def test_targets(lower, upper):
    model, expected = on_a_circle(target=mt.Box(lower, upper)), is_inside(lower, upper)
    system, whole = model.system, Boxes(np.array([[0, -pi]]), np.array([[1, pi]]))
    near = system.near_target(np, [ANGLES - 4 * pi])[0]
    assert np.all(((system.target_lower <= near) & (near <= system.target_upper)) == expected)
    parts = [part for _, part in target_images(model, whole)]
    covered = [(part.lower[0, 1] <= ANGLES) & (part.upper[0, 1] >= ANGLES) for part in parts]
    np.testing.assert_array_equal(np.any(covered, axis=0), expected)


@pytest.mark.parametrize(
    ("shape", "reason"),
    [
        (mt.Box(4, inf), "infinite side.*misses"),
        (mt.Box(2, 1e9), "more than twice"),
        (mt.Box(1e18, 1e18), "too many turns"),
    ],
)
def test_sets_without_a_clear_meaning_are_refused(shape, reason):
    for changes in ({"target": shape}, {"obstacles": [shape]}):
        with pytest.raises(mt.InputError, match=reason):
            on_a_circle(**changes)
