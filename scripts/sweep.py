#!/usr/bin/env python3
"""Solve every combination of problems, degrees and seeds. Run it again to resume.

Each run leaves NAME.npz, its checkpoint, and once it has ended NAME.json. Options that are not
listed here go to `mintime solve`. The tasks of a Slurm job array each take a part of the runs.
"""

import argparse
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--problems", nargs="+", required=True)
    parser.add_argument("--degrees", nargs="+", default=["auto"])
    parser.add_argument("--seeds", nargs="+", default=["0"])
    parser.add_argument("--folder", type=Path, default=Path("sweep"))
    parser.add_argument("--part", nargs=2, type=int, default=own_part(), metavar=("INDEX", "COUNT"))
    arguments, passed_on = parser.parse_known_args()
    if len({Path(problem).stem for problem in arguments.problems}) < len(arguments.problems):
        parser.error("two problems have the same name, and would share their files")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    runs = list(itertools.product(arguments.problems, arguments.degrees, arguments.seeds))
    failures = 0
    for problem, degree, seed in runs[arguments.part[0] :: arguments.part[1]]:
        name = arguments.folder / f"{Path(problem).stem}-degree-{degree}-seed-{seed}"
        if Path(f"{name}.json").exists():
            continue
        words = [problem, "--seed", seed, "--json", "--checkpoint", f"{name}.npz", *passed_on]
        code, output = solve(words + ([] if degree == "auto" else ["--degree", degree]))
        print(name.name, output.strip(), flush=True)
        if code > 128:  # told to stop
            return code
        if code in (0, 1) and output:
            Path(f"{name}.partial").write_text(output)
            os.replace(f"{name}.partial", f"{name}.json")
        else:
            failures += 1
    return 1 if failures else 0


def own_part() -> list[int]:
    """In a Slurm job array, this task's place and the number of tasks."""
    index, first, step, count = (
        int(os.environ.get(f"SLURM_ARRAY_TASK_{name}", default))
        for name, default in (("ID", 0), ("MIN", 0), ("STEP", 1), ("COUNT", 1))
    )
    return [(index - first) // step, count]


def solve(words: list[str]) -> tuple[int, str]:
    command = [sys.executable, "-m", "mintime_jax", "solve", *words]
    stops: list[int] = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda caught, _: (stops.append(caught), process.terminate()))
        output = process.communicate()[0]
    return 128 + stops[0] if stops else process.returncode, output


if __name__ == "__main__":
    sys.exit(main())
