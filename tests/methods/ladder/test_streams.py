import numpy as np

from mintime_jax.methods.ladder.ascent import EXIT, PATH, TARGET
from mintime_jax.methods.ladder.streams import deal
from mintime_jax.model.domain import Boxes


def test_each_climber_lies_in_a_box_of_its_own_kind():
    path = Boxes(np.array([[0.0, 0], [1, 0]]), np.array([[1.0, 1], [2, 2]]))
    target = Boxes(np.array([[1.5, 1.5]]), np.array([[2.0, 2]]))
    regions = [path, target, path.until(-1)]
    seeds = np.array([[0.5, 0.5, 0.7], [1.5, 3, np.nan], [0, 0, np.nan], [1.2, 1, 0.1]]).T
    kinds = np.array([PATH, PATH, TARGET, EXIT])
    streams = deal(regions, seeds, kinds, np.random.default_rng(0), count=4, winners=3)
    assert sorted(streams.boxes.lower[:, 0]) == [0, 0, 1, 1]
    for climbers, *own in zip(streams.climbers, *streams.boxes, strict=True):
        np.testing.assert_array_equal(climbers[:3, 2:6], np.tile(np.ravel(own), (3, 1)))
        # There is no exit, so that seed climbs on the path.
        assert climbers[:, 0].tolist() == [PATH] * 3 + [TARGET] * 2 + [PATH, PATH, TARGET, PATH]
        lower, upper, z = np.hsplit(climbers[3:, 2:8], 3)
        assert np.all((lower <= z) & (z <= upper))
        assert np.all(lower[:2] == 1.5)
        np.testing.assert_array_equal(
            climbers[-4:, 6:],
            [[0.5, 0.5, 0.7], [1.5, 2, np.nan], [1.5, 1.5, np.nan], [1.2, 1, 0.1]],
        )
