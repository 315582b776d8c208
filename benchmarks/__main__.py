"""Run benchmarks, and write each as JSON and as a Markdown table, with the hardware."""

import argparse
import importlib
import importlib.metadata
import json
import os
import platform
import re
import sys
from pathlib import Path
from typing import Any

from .harness import Row, fresh
from .speed import device

SUITES = {
    "paper": "paper.table",
    "gallery": "gallery.table",
    "unboxed": "unboxed.table",
    "outside": "outside.table",
    "feedback": "feedback.table",
    "process": "speed.process_table",
    "batch": "speed.batch_table",
    "planner": "planner.table",
    "planner-batch": "planner.batch_table",
    "planner-loop": "planner.loop_table",
    "splines": "splines.table",
    "splines-growth": "splines.growth_table",
    "regions": "splines.region_table",
    "regions-grid": "grid.map_table",
    "card-paper": "card.paper_table",
    "card-kernels": "card.kernels_table",
    "card-solves": "card.solves_table",
    "card-batch": "card.batch_table",
    "card-planner": "card.planner_table",
    "card-splines": "card.splines_table",
    "card-proofs": "card.proofs_table",
    "traffic": "traffic.table",
    "scaling": "scaling.table",
    "shares": "shares.table",
    "oracle": "kernels.oracle_table",
    "enclosures": "kernels.enclosure_table",
    "certifiers": "kernels.certifier_table",
    "interrupts": "interrupts.table",
    "deadline": "deadline.table",
    "growth": "growth.table",
    "linear-growth": "growth.linear_table",
    "network-growth": "growth.network_table",
    "gates": "growth.gate_table",
    "obstacles": "growth.obstacle_table",
    "maps": "maps.table",
    "forecasts": "growth.forecast_table",
    "squares": "squares.table",
    "sums-of-squares": "sums_of_squares.table",
    "grid": "grid.table",
    "direct": "direct.table",
    "first-path": "direct.first_path_table",
    "first-path-vehicles": "by_hand.table",
}


def hardware() -> Row:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return {
        "processor": found[1] if found else platform.processor(),
        "cores": os.cpu_count(),
        "memory GB": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9),
        "device": fresh(device)["device"],
        "python": platform.python_version(),
        "jax": importlib.metadata.version("jax"),
    }


def markdown(rows: list[Row]) -> str:
    def cell(key: str, value: Any) -> str:
        digits = (
            7 if key in ("estimate", "lower", "upper", "feedback", "bound") or "path" in key else 3
        )
        if isinstance(value, float):
            return f"{value:,.0f}" if 100 <= value < 1e15 else f"{value:.{digits}g}"
        return "" if value is None else str(value)

    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(k, row.get(k)) for k in columns] for row in rows),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    choices = f"card, for all its parts; {', '.join(SUITES)}"
    parser.add_argument("suites", nargs="*", help=f"of: {choices} (default: all)")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    arguments, suites = parser.parse_args(), []
    for name in arguments.suites:
        suites += [s for s in SUITES if s.startswith("card-")] if name == "card" else [name]
    if not set(suites) <= set(SUITES):
        parser.error(f"choose suites from: {choices}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    machine = hardware()
    for name in suites or SUITES:
        module, function = SUITES[name].split(".")
        rows: list[Row] = []
        for row in getattr(importlib.import_module(f"benchmarks.{module}"), function)():
            rows.append(row)
            print(name, json.dumps(row), file=sys.stderr, flush=True)
            (arguments.out / f"{name}.json").write_text(
                json.dumps({"hardware": machine, "rows": rows}, indent=1)
            )
            (arguments.out / f"{name}.md").write_text(
                f"## {name}\n\n{machine}\n\n{markdown(rows)}\n"
            )
        print((arguments.out / f"{name}.md").read_text(), flush=True)


if __name__ == "__main__":
    main()
