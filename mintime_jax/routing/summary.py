"""A solved voyage in a sailor's terms, as `mintime route` prints it."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..result.records import Status
from ..result.solution import Solution
from .extent import ended_early
from .places import later, show_time
from .voyage import Voyage


class Summary(NamedTuple):
    fields: dict[str, Any]
    text: str


def summarise(voyage: Voyage, solution: Solution, reading: float) -> Summary:
    """Raises `InputError` if it is proved that the forecast ends before any arrival."""
    departure = voyage._setting.departure
    fields: dict[str, Any] = dict.fromkeys(["arrival", "miles", "tacks"])
    fields |= {"departure": show_time(departure), "notes": list(voyage.notes)}
    lines = [
        f"{solution.lower_bound:.6g} h <= fastest passage <= {solution.upper_bound:.6g} h",
        f"gap       {100 * solution.gap:.3g}%",
        f"departure {fields['departure']}",
    ]
    if solution.trajectory is None:
        fields["message"] = f"{solution.message} {_why_not(voyage, solution)}"
    else:
        log = voyage._log(solution)
        miles = float(log.miles.sum())
        arrival = show_time(later(departure, solution.trajectory.ts[-1]))
        fields |= {"arrival": arrival, "miles": miles, "message": solution.message}
        lines += [
            f"arrival   {arrival}",
            f"route     {miles:.1f} miles, {len(log.hours)} waypoints",
        ]
        if passed := [
            show_time(later(departure, hours)) for hours in solution.trajectory.via_times
        ]:
            lines[-2:-2] = [f"mark {number:<5}{time}" for number, time in enumerate(passed, 1)]
            fields["marks"] = passed
        if log.angles is not None:
            fields["tacks"] = log.tacks
            lines[-1] += f", tacks and gybes: {log.tacks}"
    lines += [f"status    {solution.status}: {fields['message']}"]
    lines += [
        f"time      {reading + solution.seconds:.1f} s, of which {reading:.1f} s for the chart"
    ]
    return Summary(fields, "\n".join(lines))


def _why_not(voyage: Voyage, solution: Solution) -> str:
    sea, _, departure, end, _ = voyage._setting
    if end is None or later(departure, sea.hours) + np.timedelta64(1, "s") < end:
        return f"Only the first {sea.hours:.4g} hours were searched; --hours allows more."
    if solution.status is Status.UNREACHABLE:
        raise InputError(ended_early(end, sea.hours))
    return f"The forecast ends at {show_time(end)}, which may be before any route can arrive."
