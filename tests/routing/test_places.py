import numpy as np
import pytest

import mintime_jax as mt
from mintime_jax.routing.places import read_place, read_time


@pytest.mark.parametrize(
    "given",
    [
        "-33.9,151.25",
        "-33.9 151.25",
        "-33,9; 151,25",
        "33.9S,151.25E",
        "S33 54.0, E151 15.0",
        "33°54'S 151°15'00\"E",
        "151:15E,33:54s",
        "-33 54,151 15",
        "\u221233.9, 151.25",
        (-33.9, 151.25),
    ],
)
def test_positions(given):
    assert read_place("start", given) == pytest.approx((151.25, -33.9))


@pytest.mark.parametrize("given", ["54.8", "151.25,-33.9", "54 61N,13E", "-54S,13E", "54N,13N", ""])
def test_what_is_no_position(given):
    with pytest.raises(mt.InputError, match="start="):
        read_place("start", given)


def test_times():
    for given in ("2023-07-20T10:00", "2023-07-20 10:00 UTC", "2023-07-20T12:00+02:00"):
        assert read_time("depart", given) == np.datetime64("2023-07-20T10:00")
    with pytest.raises(mt.InputError, match="not a time"):
        read_time("depart", "07/08/2023")
