"""The exceptions that tell a user's mistake from a fault of the package."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A problem, option or file that cannot be used. The message says how to mend it."""


class UnsupportedError(Exception):
    """An operation that a certifier cannot bound. It costs the proof, never the run."""


def unknown(kind: str, name: object, choices: Iterable[object]) -> InputError:
    """The error for a misspelt name, with the nearest match and all valid ones."""
    names = [str(choice) for choice in choices]
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}.")
