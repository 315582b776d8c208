import numpy as np
import pytest

import mintime_jax as mt
from benchmarks.forecasts import ANGLES, WINDS, polar_rows, write_polar
from mintime_jax.routing.boat import make_boat
from mintime_jax.routing.polar_file import read_curves

ROWS = [["TWA\\TWS", *WINDS], *polar_rows()]


def spelt(mark, rows=ROWS, end="\n"):
    return "".join(mark.join(map(str, row)) + end for row in rows)


def speed(boat, angle, wind):
    return np.hypot(*boat.velocity(np, [np.float64(wind), np.float64(0)], [np.float64(angle)]))


@pytest.mark.parametrize(
    "content",
    [
        spelt(",").encode(),
        spelt(";", end=";\r\n").encode("utf-8-sig"),
        spelt(";").replace(".", ",").encode(),
        ("Törn 34, 2019\n\n" + spelt("\t")).replace(".", ",").encode("cp1252"),
        spelt("  ").encode("utf-16"),
        spelt("\t", [ROWS[0], *ROWS[:0:-1]]).encode(),
        spelt(",", zip(*ROWS, strict=True)).encode(),
        spelt(
            "\t",
            [[w, *(v for r in ROWS[1:] for v in (r[0], r[1 + k]))] for k, w in enumerate(WINDS)],
        ).encode(),
    ],
    ids="commas marked decimal-commas title utf-16 reversed turned pairs".split(),
)
def test_every_spelling_is_the_same_polar(content, tmp_path):
    (tmp_path / "other.csv").write_bytes(content)
    curves = read_curves(tmp_path / "other.csv")
    assert curves == read_curves(write_polar(tmp_path / "plain.pol"))
    assert curves[8][90] == ROWS[1 + ANGLES.index(90)][2]


def test_the_zeros_beside_a_best_angle_are_not_speeds(tmp_path):
    (path := tmp_path / "orc.csv").write_text(
        "twa/tws;6;10;16\n0;0;0;0\n44;4.1;0;0\n41;0;5.2;0\n38;0;0;5.6\n52;4.6;6;6.4\n"
        "90;5.2;6.6;7.4\n150;3.6;5.4;7\n143;4;0;0\n155;0;5.2;0\n172;0;0;6.6\n"
    )
    boat = make_boat(path, None)
    assert speed(boat, 44, 10) == pytest.approx(5.2 + 0.8 * 3 / 11)
    assert speed(boat, -143, 16) == pytest.approx(7.4 - 0.4 * 53 / 60)


BEAT, RUN = (
    "Beat Angles|44.3°|42.0°\nBeat VMG|2.92|4.10\n",
    "Run VMG|3.41|5.01\nGybe Angles|143.3°|153.8°\n",
)
HEAD, BODY = "Wind Velocity|6 kt|10 kt\n", "52°|4.54|6.02\n90°|5.62|6.70\n150°|3.94|5.77\n"


@pytest.mark.parametrize(
    "content",
    [
        (HEAD + BEAT + BODY + RUN).replace("|", " ").encode("latin-1"),
        (HEAD + BEAT + RUN + BODY).replace("|", "\t").replace("°", "Â°").encode(),
        (HEAD + BODY + BEAT + RUN).replace("|", ",").replace("°", "ï¿½").encode(),
        ("J 70, 2016\n" + HEAD + BEAT + BODY + RUN).replace("°", "º").encode("cp850"),
        (HEAD + BEAT + BODY + RUN)
        .translate(str.maketrans("|.°", ";,?"))
        .replace("Beat Angles", "TWA")
        .replace("Beat VMG", "WMG")
        .replace("\n", "\r\r\r\n")
        .encode(),
    ],
)
def test_rows_of_best_angles_and_their_vmg(content, tmp_path):
    (tmp_path / "orc.txt").write_bytes(content)
    curves = read_curves(tmp_path / "orc.txt")
    assert sorted(curves) == [6, 10]
    expected = {44.3: 4.080, 52: 4.54, 90: 5.62, 143.3: 4.253, 150: 3.94}
    assert curves[6] == pytest.approx(expected, abs=1e-3)


def test_nothing_is_made_up_beyond_a_partial_polar(tmp_path):
    (path := tmp_path / "part.txt").write_text("TWA\t6\t12\n52\t4\t6\n90\t5\t7\n150\t4\t6\n")
    boat = make_boat(path, None)
    assert [speed(boat, angle, 12) for angle in (45, 52, 150, 170)] == pytest.approx([0, 6, 6, 0])
    assert [speed(boat, 90, wind) for wind in (0, 3, 40)] == pytest.approx([0, 2.5, 7])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no polar"),
        ("TWA;6;8\n52;4;x\n90;5;6\n", "line 2: 'x'"),
        ("TWA,6,8\n52,4,5,5,1\n90,5,2,6,3\n", "decimal commas"),
        ("TWA;6;8\n52;410;500\n90;5;6\n", "not possible"),
        ("speeds in m/s\nTWA;6;8\n52;4;5\n90;5;6\n", "must be in knots"),
        ("TWA;6;#REF!;10\n0;0;1;2\n52;4;5;6\n90;5;6;7\n", "line 1: '#REF!'"),
        ("TWA;6;6\n52;4;5\n90;5;6\n", "repeated"),
        ("TWS;6;8\nBeat angle;44;42\n52;4;5\n90;5;6\n", "line 2: 'Beat angle' is not an angle"),
        ("TWS;6;8\nVMG;3;4\n52;4;5\n90;5;6\n", "line 2: 'VMG' has no row of angles"),
        ("TWS;6;8;10\nTWA;44;42\nVMG;3;4\n52;4;5;6\n90;5;6;7\n", "line 2: it needs an angle for"),
        ("TWA;6;8\n52;45;51\n90;52;63\n", "no boat makes"),
        ("TWA;44;43\n52;4;5\n90;5;6\n", "no polar's do"),
        ("TWA;6;8\n0;4;5\n90;5;6\n180;0;0\n", "straight into the wind"),
    ],
)
def test_bad_polars_name_the_cause(text, cause, tmp_path):
    (tmp_path / "bad.pol").write_text(text)
    with pytest.raises(mt.InputError, match=cause):
        read_curves(tmp_path / "bad.pol")
