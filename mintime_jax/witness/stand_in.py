"""What every stand-in for a problem has in common."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

from .paths import Path


class StandIn(abc.ABC):
    """Something that a proof reads in place of the problem, and that must hold every true path."""

    name: ClassVar[str]

    @abc.abstractmethod
    def holds(self, path: Path) -> bool:
        """False only if the path surely contradicts it."""

    def holds_samples(self) -> bool:
        """Likewise for points of its own choice, if it also speaks of those that no path visits."""
        return True

    def describe(self) -> str:
        return self.name


@dataclasses.dataclass(frozen=True)
class Through(StandIn):
    """One for a smaller or a restated problem. `view` gives a path as one of that, if it is."""

    inner: StandIn
    view: Callable[[Path], Path | None]

    def holds(self, path: Path) -> bool:
        return (seen := self.view(path)) is None or self.inner.holds(seen)

    def holds_samples(self) -> bool:
        return self.inner.holds_samples()

    def describe(self) -> str:
        return self.inner.describe()
