"""The `mintime` command line. It parses without JAX; `commands` does the work."""

import argparse
import atexit
import gc
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from ..errors import InputError, unknown
from ..runtime.version import __version__

_EXIT_CODES = """\
exit codes:
  0         solve, route: a bracket was found, or the target proved unreachable; verify: it holds
  1         solve, route: no trajectory was found; verify: the bracket was not confirmed;
            region: nothing was proved; devices: one is not fit for proofs
  2         a mistake in the command, the problem or a file
  130, 143  stopped by Ctrl-C or SIGTERM, with the best bracket so far saved
"""
_PROBLEM = "a name from `mintime list`, or a Python file that defines `problem`"
_PLACES = {"--from": "start", "--to": "destination"}
_CORNERS = ("--lower", "--upper")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee `{self.prog} --help`.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = _with_places_joined(sys.argv[1:] if args is None else args)
        parsed, extra = super().parse_known_args(words, namespace)
        for word in (word for word in extra if word.startswith("-")):
            raise unknown("option", word.split("=")[0], self._option_string_actions)
        return parsed, extra


def _fraction(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number like 0.001 or 0.1%") from None


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list like -1,0.5") from None


def _add_solver_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--degree", type=int, help="solve this degree alone (default: grow the basis)")
    add("--gap", type=_fraction, default=1e-2, help="the relative gap to prove (default: 0.01)")
    add("--time-limit", type=float, default=120.0, metavar="SECONDS", help="(default: 120)")
    add("--certifier", choices=["taylor", "scip", "none"], default="taylor", type=str.lower)
    add("--methods", metavar="A,B", help="run only these, as `collocation` for a path alone")
    add("--seed", type=int, default=0)
    add("--samples", type=int, help="per iteration of the oracle (default: suits the device)")
    add("--out", metavar="FILE.npz", help="save the solution")
    add("--csv", metavar="FILE.csv", help="export the trajectory")
    add(
        "--plot", nargs="?", const="", metavar="FILE.png", help="save a picture (default: NAME.png)"
    )
    add("--checkpoint", metavar="FILE.npz", help="save as the run goes; resume if it exists")
    add("--log", metavar="FILE.jsonl", help="write each record of the history as it is made")
    add(
        "--feedback",
        action=argparse.BooleanOptionalAction,
        help="build and try the feedback (default: for `solve` with --json or --out)",
    )
    add("--cores", type=int, help="the most to use (default: all that this process was given)")
    add("--no-cache", action="store_true", help="do not keep compiled kernels on disk")
    add("--distributed", action="store_true", help="join the other processes of a cluster job")


def _add_voyage(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("weather", nargs="+", metavar="WEATHER", help="NetCDF or GRIB files of wind and currents")
    for flag, name in _PLACES.items():
        add(flag, dest=name, required=True, metavar="LAT,LON", help=f"the {name}")
    add("--via", action="append", default=[], metavar="LAT,LON", help="a mark to pass; repeatable")
    boat = command.add_mutually_exclusive_group(required=True)
    boat.add_argument("--polar", metavar="FILE", help="a yacht's speeds, by wind angle and speed")
    boat.add_argument("--speed", type=float, metavar="KNOTS", help="a motor boat's")
    add("--depart", metavar="TIME", help="ISO, in UTC (default: now, or the forecast's start)")
    add("--land", metavar="coast|none|FILE", help="the built-in coast (default), none, or a mask")
    add("--hours", type=float, help="the longest passage to consider (default: from a rough route)")
    add("--gpx", metavar="FILE.gpx", help="export the route for a chart plotter")


def _add_region(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("problem", metavar="NAME_OR_FILE.py", help=_PROBLEM)
    for flag in _CORNERS:
        add(flag, type=_numbers, metavar="A,B,...", help="corner (default: that of the state box)")
    add("--gap", type=_fraction, default=1e-2, help="the median gap to prove (default: 0.01)")
    add("--time-limit", type=float, default=120.0, metavar="SECONDS", help="(default: 120)")
    add("--seed", type=int, default=0)
    add("--cores", type=int, help="the most to use (default: all that this process was given)")
    add("--out", metavar="FILE.npz", help="save the region")
    add("--plot", nargs="?", const="", metavar="FILE.png", help="save its map (default: NAME.png)")
    add("--no-cache", action="store_true", help="do not keep compiled kernels on disk")


def _with_places_joined(words: Sequence[str]) -> list[str]:
    """Else a southern latitude, like -33.9,151.3, would be taken for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in (*_PLACES, *_CORNERS, "--via") and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _parser() -> _Parser:
    style: dict[str, Any] = {"epilog": _EXIT_CODES, "allow_abbrev": False}
    style["formatter_class"] = argparse.RawDescriptionHelpFormatter
    parser = _Parser(prog="mintime", description="Minimal-time control, with a proof.", **style)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    solve = commands.add_parser("solve", help="bracket a problem's minimal time", **style)
    solve.add_argument("problem", metavar="NAME_OR_FILE.py", help=_PROBLEM)
    _add_solver_flags(solve)
    route = commands.add_parser("route", help="bracket a passage through a forecast", **style)
    _add_voyage(route)
    _add_solver_flags(route)

    region = commands.add_parser("region", help="bound the time from all starts in a box", **style)
    _add_region(region)

    verify = commands.add_parser("verify", help="prove a saved bracket again", **style)
    verify.add_argument("problem", metavar="NAME_OR_FILE.py", help=_PROBLEM)
    verify.add_argument("solution", metavar="FILE.npz")
    verify.add_argument("--certifier", choices=["taylor", "scip"], default="taylor", type=str.lower)
    verify.add_argument("--time-limit", type=float, default=600.0, metavar="SECONDS")

    plot = commands.add_parser("plot", help="draw a saved solution", **style)
    plot.add_argument("solution", metavar="FILE.npz")
    plot.add_argument(
        "problem", nargs="?", metavar="NAME_OR_FILE.py", help="adds drift and constraints"
    )
    plot.add_argument("--out", metavar="FILE.png", help="(default: beside the solution)")
    plot.add_argument("--axes", nargs=2, metavar="STATE", help="of the map, by index or name")
    plot.add_argument("--time", type=float, help="of the slice through the value function")

    listing = commands.add_parser("list", help="show the gallery", **style)
    devices = commands.add_parser("devices", help="test and time what JAX sees", **style)
    for command in (solve, route, region, verify, listing, devices):
        command.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    # Importing and tracing make many objects and little garbage. Looking for it takes a second.
    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    try:
        arguments = _parser().parse_args(argv)
        from .commands import dispatch

        return dispatch(arguments)
    except (InputError, OSError) as error:
        print(f"mintime: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("mintime: interrupted", file=sys.stderr)
        return 130
    finally:
        gc.set_threshold(*thresholds)
