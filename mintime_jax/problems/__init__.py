"""The gallery: published problems, written with the public interface only."""

from ..errors import unknown as _unknown
from ..model.problem import Problem as _Problem
from ._gallery import GALLERY as _GALLERY

__all__ = ["get", "names"]


def names() -> list[str]:
    """The names that `get` accepts."""
    return list(_GALLERY)


def get(name: str) -> _Problem:
    """The gallery problem of this name."""
    if name not in _GALLERY:
        raise _unknown("problem", name, _GALLERY)
    return _GALLERY[name]()
