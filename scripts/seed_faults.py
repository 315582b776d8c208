#!/usr/bin/env python3
"""Put one-line faults into a copy of the checkers, one at a time, and see that tests catch each.

    scripts/seed_faults.py [--only NUMBER ...] [PYTEST ARGUMENTS]

By default it runs tests/witness and tests/certify. It exits with 1 if a fault goes unnoticed.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]

# A file of mintime_jax/certify, some of its text, and what takes its place.
FAULTS = [
    ("reach.py", "if sign < 0:  #", "if False:  #"),
    ("reach.py", "if self.sign > 0 else (upper, -lower)", "if self.sign > 0 else (-lower, upper)"),
    ("refined_reach.py", "if not is_reached.any():", "if attempt or not is_reached.any():"),
    ("convolution.py", "rounding + step.absolute_integral @ rest.radius", "rounding"),
    ("convolution.py", " + self.radius @ other.size", ""),
    ("tube/corridor.py", "np.maximum(flowing, 0), flowing)", "flowing, flowing)"),
    ("tube/corridor.py", "if self.errors.any():", "if False:"),
    ("tube/duality.py", "math.fsum(terms) + _ROUNDING * size", "math.fsum(terms)"),
    ("tube/hull.py", "value + np.minimum(squares, 0).sum(axis=0) - error", "value - error"),
    ("tube/proof.py", "bound <= value if side else bound >= value", "side or bound >= value"),
    ("track/proof.py", " and self._rises(knots)", ""),
    (
        "track/slabs.py",
        "for least, _, undefined in self.rows",
        "for _, least, undefined in self.rows",
    ),
    ("algebra/symbols.py", "int(c < 0)", "int(c > 0)"),
    ("squares/remainders.py", "radius = (most - least) / 2", "radius = (most - least) / 4"),
    ("squares/costate.py", "return at_start - loss - ", "return at_start - "),
    ("squares/expansion.py", "return constant + varying + ", "return constant - varying + "),
    ("stretches/core.py", "upper.max(axis=1) + doubt", "lower.max(axis=1) + doubt"),
    ("stretches/span.py", "np.sum(self.curvatures(boxes, prices), axis=1) + ", ""),
    ("ladder/judge.py", " + (sum_rows(abs(mixed)) if len(mixed) else 0)", ""),
    (
        "ladder/claims.py",
        "in exits(tube, *value.basis.box)]",
        "in exits(tube, *value.basis.box)[1:]]",
    ),
    ("algebra/reading.py", "for t in terms for f in factors", "for t in terms for f in common"),
    ("reach.py", "(overall < 0) & (self.model.periods == 0)", "overall < 0"),
    ("refined_reach.py", "np.clip(self._fed(box), *known)", "np.clip(box, *known)"),
    (
        "squares/lifting.py",
        "source.symbols.enclosure(wave.angle, cells)",
        "source.symbols.values(source.symbols._new(wave.node), cells)",
    ),
]


def is_caught(fault: tuple[str, str, str], words: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("mintime_jax", "tests", "benchmarks"):
            shutil.copytree(ROOT / name, Path(folder) / name)
        shutil.copy(ROOT / "pyproject.toml", folder)
        path = Path(folder, "mintime_jax", "certify", fault[0])
        if (text := path.read_text("utf-8")).count(fault[1]) != 1:
            sys.exit(f"{fault[0]} no longer has {fault[1]!r} just once.")
        path.write_text(text.replace(*fault[1:]), "utf-8")
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "--no-header", *words]
        run = subprocess.run(
            command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, capture_output=True
        )
    if run.returncode > 1:
        sys.exit(run.stdout.decode() + run.stderr.decode())
    return run.returncode == 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--only", nargs="+", type=int, default=range(len(FAULTS)))
    arguments, words = parser.parse_known_args()
    missed = 0
    for k in arguments.only:
        missed += not (caught := is_caught(FAULTS[k], words or ["tests/witness", "tests/certify"]))
        print(k, "caught" if caught else "MISSED", *FAULTS[k][:2], flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
