"""Each example runs, at a small size, and gets the bracket that it asks for."""

import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
WORDS = {
    "degrees": ["zermelo", "3"],
    "brockett": ["5"],
    "sweep": ["0.2", "0.4", "0.6"],
    "imitation": ["200"],
}


SLOW = {"urdf_arm": [pytest.mark.slow]}  # only those tests install MJX


@pytest.mark.parametrize(
    "path", [pytest.param(own, id=own.stem, marks=SLOW.get(own.stem, [])) for own in EXAMPLES]
)
def test_example(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [path.name, *WORDS.get(path.stem, [])])
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "1")
    monkeypatch.setenv("SLURM_ARRAY_TASK_COUNT", "3")
    solution = (names := runpy.run_path(str(path)))["solution"]
    assert solution.gap < 0.04 if path.stem == "degrees" else solution.status == "certified"
    if path.stem == "codesign":
        assert solution.upper_bound < 5.26  # the first ratio takes 5.9
    if path.stem == "closed_loop":
        assert names["misses"].min() < 0.05
    if path.stem == "imitation":
        assert len(names["kept"].cost) > 190 and names["errors"][-100:].mean() < 0.01
    if path.stem == "sweep":
        assert [file.name for file in tmp_path.iterdir()] == ["current-0.4.npz"]
