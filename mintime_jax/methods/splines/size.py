"""What a round will cost, before anything is built."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ...certify.splines.cover import MOST_PIECES, Cover
from ...runtime import devices
from ...runtime.cards import Cards
from .banded import Band
from .rows import narrowest, row_degrees

STEPS = 40  # of the interior-point method, as a rule
_RATE = 6e10  # operations a second, of the factorisation on one core
_PER_ENTRY, _PER_PRODUCT, _PER_ROW = 3e-9, 6e-11, 3e-8  # nominal seconds in each step
_ON_THE_HOST = 2e-5  # for each piece, to build it and to check it
_CARD, _PER_BLOCK = 80.0, 3e-4  # it is so many times as fast, but waits so long for each block
_COMPILATION = (1.5, 4.0)  # nominal seconds: for a CPU, and for a card
_HOST_MEMORY = 2e9  # bytes


class Size(NamedTuple):
    band: Band
    pieces: float
    rows: int  # of each piece
    functions: int  # likewise

    @classmethod
    def of(cls, cover: Cover, cells: Sequence[int] | None = None) -> "Size":
        """Or of a like cover with so many `cells` on each axis."""
        axes, rows = cover.spline.axes, math.prod(n + 1 for n in row_degrees(cover).values())
        degrees = [axis.degree for axis in axes]
        pieces = math.prod(cells) * cover.choices.shape[2] if cells else cover.flow.size
        cells = cells or [axis.cells for axis in axes]
        sizes = [count + axis.size - axis.cells for count, axis in zip(cells, axes, strict=True)]
        band = narrowest(sizes, degrees, [axis.kind == "periodic" for axis in axes])[1]
        return cls(band, pieces, rows, math.prod(degree + 1 for degree in degrees))

    @property
    def cards(self) -> Cards:
        every = Cards.for_large_kernels()
        saved = STEPS * (self._step(Cards()) - self._step(every))
        return every if saved > _COMPILATION[1] - _COMPILATION[0] else Cards()

    @property
    def step(self) -> float:
        """Its nominal seconds."""
        return self._step(self.cards)

    def _step(self, cards: Cards) -> float:
        per_row = _PER_ROW + self.functions * (_PER_ENTRY + _PER_PRODUCT * self.functions)
        seconds = self.band.operations / _RATE + self.pieces * self.rows * per_row
        waits = _PER_BLOCK * self.band.blocks * cards.shares.bit_length()
        return seconds / _CARD / cards.shares + waits if cards else seconds

    @property
    def compilation(self) -> float:
        return _COMPILATION[bool(self.cards)]

    @property
    def seconds(self) -> float:
        return STEPS * self.step + _ON_THE_HOST * self.pieces

    @property
    def bytes(self) -> float:
        """On each card, or on the host."""
        in_rows = self.pieces * self.rows * (self.functions + 12)  # with the solver's vectors
        return 8 * (3 * math.prod(self.band.shape) + in_rows / self.cards.shares)

    def fits(self, times: float = 1) -> bool:
        room = 16 * devices.block_bytes(self.cards.first) if self.cards else _HOST_MEMORY
        shares = (
            self.bytes / room,
            math.prod(self.band.shape) / 2**31,
            2 * self.pieces / MOST_PIECES,
        )
        return times * max(shares) < 1
