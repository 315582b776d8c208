"""Finding the problem that a command names: one of the gallery, or a Python file."""

import codecs
import importlib.util
import sys
import traceback
import types
from pathlib import Path

from .. import problems
from ..errors import InputError
from ..model.problem import Problem


def find_problem(name: str) -> Problem:
    path = Path(name).expanduser()
    if name in problems.names() or not (path.exists() or path.suffix or len(path.parts) > 1):
        return problems.get(name)
    if not path.is_file():
        raise InputError(
            f"{name} does not exist, or is not a file. `mintime list` shows the gallery."
        )
    # As under `python FILE`, the file can import its siblings; but its main block does not run.
    module = types.ModuleType("mintime_problem_file")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.resolve().parent))
    try:
        exec(compile(_source(path), module.__file__, "exec"), vars(module))
    except SyntaxError as error:
        raise InputError(f"{error.filename or name}, line {error.lineno}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        frames = [
            f for f in traceback.extract_tb(error.__traceback__) if f.filename == module.__file__
        ]
        place = f"{name}, line {frames[-1].lineno}" if frames else name
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{place}: {kind}{error}") from None
    problem = vars(module).get("problem")
    if not isinstance(problem, Problem):
        others = [key for key, value in vars(module).items() if isinstance(value, Problem)]
        hint = f"problem = {others[0]}" if others else "problem = mintime_jax.Problem(...)"
        raise InputError(f"{name} does not define `problem` as a Problem. Add a line `{hint}`.")
    return problem


def _source(path: Path) -> str:
    content = path.read_bytes()
    for encoding in ("utf-32", "utf-16"):  # as Windows PowerShell's `>` writes
        marks = [getattr(codecs, f"BOM_UTF{encoding[-2:]}_{order}") for order in ("LE", "BE")]
        if content.startswith(tuple(marks)):
            return content.decode(encoding)
    try:
        if b"\0" not in content:
            return importlib.util.decode_source(content)
    except (SyntaxError, UnicodeDecodeError):
        pass
    raise InputError("it is not UTF-8 text. Give a Python file, saved as UTF-8.")
