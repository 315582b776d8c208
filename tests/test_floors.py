"""The lowest versions that pyproject.toml allows do work."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Between them they call every library.
TESTS = [
    "tests/runtime/test_guest.py",
    "tests/result/test_storage.py",
    "tests/certify/test_scip.py",
    "tests/command/test_cli.py",
    "tests/plot",
    "tests/routing",
    "tests/methods/ladder",
    "tests/methods/linear",
    "tests/methods/track",
]


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="The floors have wheels for Python 3.11.")
def test_an_install_at_the_floors(tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = project["dependencies"] + project["optional-dependencies"]["route"]
    floors = ["==".join(found.groups()) for need in needs if (found := _FLOOR.match(need))]
    assert len(floors) >= len(needs) - 1
    python = tmp_path / "bin" / "python"
    for words in (
        [sys.executable, "-m", "venv", tmp_path],
        [python, "-m", "pip", "install", "--quiet", f"{ROOT}[route]", *floors, "gpxpy", "pytest"],
        # Old libraries warn of each other, which is no fault of ours.
        [python, "-m", "pytest", "-q", "-W", "ignore", "-p", "no:cacheprovider", *TESTS],
    ):
        subprocess.run(words, cwd=ROOT, check=True)


_FLOOR = re.compile(r"([\w-]+)>=([\d.]+)")
