"""Lowering for CUDA, which needs no card."""

import re

import jax

from mintime_jax.runtime.kernel import numerics


def lowered_for_cuda(function, args):
    """It must not call the host back, and its products must ask for all digits."""
    leaves, structure = jax.tree.flatten(args)

    def flat(*leaves):
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    with numerics():
        exported = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)
    module = re.sub(r"#loc.*", "", exported.mlir_module())
    assert not re.search(r"callback|infeed|outfeed|lapack|stablehlo\.(send|recv)", module)
    assert all("HIGHEST" in product for product in re.findall(r"stablehlo\.dot_general.*", module))
    return exported
