"""The base of the package's pytrees."""

import equinox as eqx


class Tree(eqx.Module):
    """Equinox makes each method a pytree as it is looked up. That costs the host loops a tenth."""

    __getattribute__ = object.__getattribute__
