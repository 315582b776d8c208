"""`--log`: the history as JSON Lines, written as it is made."""

import dataclasses
import json
import math
import sys
from pathlib import Path
from typing import Any

from ..result.records import Record


def finite(fields: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in fields.items()
    }


class Log:
    """A run that resumes adds to the file. Any other replaces it, once it has a record."""

    def __init__(self, path: str, *, resumes: bool) -> None:
        self.path, self.mode, self.has_failed = path, "a" if resumes else "w", False

    def write(self, record: Record) -> None:
        line = json.dumps(finite(dataclasses.asdict(record)), allow_nan=False)
        try:
            with Path(self.path).expanduser().open(self.mode, encoding="utf-8") as file:
                print(line, file=file)
            self.mode = "a"
        except OSError as error:  # a full disk must not cost the result
            if not self.has_failed:
                print(f"mintime: records are missing from {self.path}: {error}", file=sys.stderr)
            self.has_failed = True
