"""The base of the package's pytrees."""

import dataclasses
from typing import Any, dataclass_transform

import jax


def static() -> Any:
    """Marks a field that is part of the compiled program, not an argument to it."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Tree:
    """A frozen dataclass and a pytree. An Equinox module would be slow to import and to flatten."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
