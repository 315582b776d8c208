"""One kernel on several cards of this process. With one card, or none, nothing is exchanged."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, PartitionSpec

from . import devices

_AXIS = "cards"
DIVIDED, WHOLE = PartitionSpec(_AXIS), PartitionSpec()  # by its first axis; or a copy on each
MOST = 8


@dataclasses.dataclass(frozen=True)
class Cards:
    """Their count divides `MOST`, which must divide the length of what is divided."""

    members: tuple[devices.Device, ...] = ()

    @classmethod
    def for_large_kernels(cls) -> "Cards":
        found = devices.cards_for(float("inf"))[:MOST]
        return cls(tuple(found[: 2 ** len(found).bit_length() // 2]))

    def __bool__(self) -> bool:
        return bool(self.members)

    @property
    def first(self) -> devices.Device | None:
        return next(iter(self.members), None)

    @property
    def shares(self) -> int:
        return max(len(self.members), 1)

    def sent(self, tree: Any, layout: Any) -> Any:
        if self.shares == 1:
            return devices.sent(tree, self.first)
        mesh = Mesh(self.members, _AXIS)
        return jax.device_put(tree, jax.tree.map(lambda own: jax.NamedSharding(mesh, own), layout))

    def each(self, function: Callable[..., Any], inputs: Any, outputs: Any) -> Callable[..., Any]:
        """It runs on each card's share, and may call the methods below."""
        if self.shares == 1:
            return function
        mesh = Mesh(self.members, _AXIS)
        return jax.shard_map(
            function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )

    def total(self, share: jax.Array) -> jax.Array:
        return share if self.shares == 1 else jax.lax.psum(share, _AXIS)

    def largest(self, share: jax.Array) -> jax.Array:
        return share if self.shares == 1 else jax.lax.all_gather(share, _AXIS).max(axis=0)

    def product(self, left: jax.Array, right: jax.Array) -> jax.Array:
        """Of two whole matrices. Each card computes some of its rows."""
        if self.shares == 1:
            return left @ right
        rows = left.reshape(self.shares, -1, left.shape[1])[jax.lax.axis_index(_AXIS)]
        return jax.lax.all_gather(rows @ right, _AXIS, tiled=True)
