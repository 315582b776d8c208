#!/usr/bin/env python3
"""Put one-line faults into a copy of the checkers, one at a time, and see that tests catch each.

    scripts/seed_faults.py [--only NUMBER ...] [PYTEST ARGUMENTS]

By default it runs the tests of the arithmetic, the checkers and the witness.
It exits with 1 if a fault goes unnoticed.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
TESTS = ["tests/arithmetic", "tests/witness", "tests/certify"]
TESTS += ["tests/methods/linear/test_costs.py", "tests/model/test_open_statements.py"]
TESTS += ["tests/expression/test_networks.py", "tests/expression/test_roots.py"]

# A file, from mintime_jax/certify, some of its text, and what takes its place.
FAULTS = [
    ("sweep.py", "if np.all(np.isinf(box := self._fed(box))):", "if np.all(np.isinf(box)):"),
    ("sweep.py", "if self.sign > 0 else (upper, -lower)", "if self.sign > 0 else (-lower, upper)"),
    ("sweep.py", "if not is_reached.any():", "if attempt or not is_reached.any():"),
    ("convolution.py", "step.absolute_integral @ rest.radius +", "step.absolute_integral[0] * 0 +"),
    ("../arithmetic/midrad.py", "if a.radius.any():", "if False:"),
    ("corridors/corridor.py", "np.maximum(flowing, 0), flowing)", "flowing, flowing)"),
    ("corridors/corridor.py", "if self.errors.any():", "if False:"),
    ("tube/duality.py", "]), size + doubt.upper)", "]), 0)"),
    (
        "../arithmetic/quadratic.py",
        "value + np.minimum(squares, 0).sum(axis=0) - error",
        "value - error",
    ),
    ("corridors/tree.py", "best <= step.value if step.side else", "True if step.side else"),
    ("track/proof.py", " and self._rises(knots)", ""),
    ("splines/bounds.py", "(slopes * remainders[:-1]).sum(axis=0) + ", ""),
    ("splines/bounds.py", "new = new.ends(i)", "pass"),
    ("splines/pieces.py", "np.all(beyond < 0, axis=1)", "np.all(beyond <= 0, axis=1)"),
    ("splines/proof.py", ", range_on(spline, cover.exits)[1]]", "]"),
    (
        "track/slabs.py",
        "for least, _, undefined in self.rows",
        "for _, least, undefined in self.rows",
    ),
    ("../expression/algebra/symbols.py", "int(c < 0)", "int(c > 0)"),
    ("squares/remainders.py", "float(left.radius)", "float(left.radius) / 2"),
    ("squares/barrier.py", "down(at_start - loss.upper)", "down(at_start)"),
    ("../arithmetic/expansion.py", "return constant + varying + ", "return constant - varying + "),
    ("core.py", "upper.max(axis=1))", "lower.max(axis=1))"),
    ("durations/span.py", "of(self.curvatures(boxes, multipliers))", "of(0 * boxes[0])"),
    ("../arithmetic/quadratic.py", " + (sum_rows(abs(mixed)) if len(mixed) else 0)", ""),
    (
        "ladder/claims.py",
        "in exits(tube, *value.basis.box)]",
        "in exits(tube, *value.basis.box)[1:]]",
    ),
    (
        "../expression/algebra/reading.py",
        "for t in terms for f in factors",
        "for t in terms for f in common",
    ),
    ("sweep.py", "(overall < 0) & (self.model.periods == 0)", "overall < 0"),
    ("sweep.py", "np.clip(self._fed(box), *known)", "np.clip(box, *known)"),
    (
        "squares/lifting.py",
        "source.symbols.enclosure(wave.angle, cells)",
        "source.symbols.values(source.symbols._new(wave.node), cells)",
    ),
    ("../arithmetic/midrad.py", "a.radius + b.radius + lost", "a.radius + b.radius"),
    ("../arithmetic/magnitude.py", "inflated(a * b, 2) + TINY", "inflated(a * b, 2)"),
    ("../arithmetic/exponential.py", "throughout.hull(end @ throughout)", "end @ throughout"),
    ("linear/pairing.py", "size_of(own) * remainder", "size_of(own) * 0"),
    ("mesh/rates.py", "value + np.maximum(earlier, 0) + rest", "value + rest"),
    ("path/transfer.py", "swell + jump, largest", "swell, largest"),
    ("path/linear.py", "(defects + jumps + length", "(defects * 0 + jumps * 0 + 0 * length"),
    ("core.py", "sizes @ unsure + doubts", "sizes @ unsure * 0 + doubts"),
    ("tube/links.py", "rest += Magnitude.of(model.quadratic[:, 0]).sum(0)", "pass"),
    ("linear/controls.py", "/ (4 * square)", "/ (5 * square)"),
    ("linear/margin.py", "mean * mean + half", "half"),
    ("linear/margin.py", "if linear.end_penalties.softness.any():", "if False:"),
    ("linear/cost.py", "reached >= latest(memory, self.lower_bound)", "True"),
    ("energy/bounds.py", "0 if is_square else -lower", "0"),
    (
        "energy/bounds.py",
        "step = Magnitude.between(end, begin) / _STEPS",
        "step = Magnitude.of(1e-3)",
    ),
    ("mayer.py", "sum_below(time, -last)", "time"),
    ("compact.py", "variable(0) + cost - until", "variable(0) + 1.1 * cost - until"),
    ("core_cost.py", "floor + weight * term", "floor + 1.1 * weight * term"),
    ("guessed_box.py", "clock)[0] >= self.lower_bound", "clock)[0] > 0"),
    (
        "guessed_box.py",
        "target[:, face.state] = face.value",
        "target[:, face.state] = faces[0].value",
    ),
    ("../arithmetic/taylor.py", "abs(matrix) @ (terms.remainder +", "matrix @ (terms.remainder +"),
    ("../arithmetic/dominance.py", "others[own, own], bound = 0,", "others[:], bound = 0,"),
    ("../expression/layers.py", "if not is_continuous(own):", "if False:"),
    ("tabulated.py", "1.001 * (errors", "0.5 * (errors"),
    ("track/inertia.py", "up(above(momenta, momenta) /", "up(0.5 * momenta /"),
    ("durations/span.py", "closing + self.prices[1],", "closing - self.prices[1],"),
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
        missed += not (caught := is_caught(FAULTS[k], words or TESTS))
        print(k, "caught" if caught else "MISSED", *FAULTS[k][:2], flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
