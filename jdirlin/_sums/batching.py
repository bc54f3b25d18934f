"""Turns ``vmap`` over a few queries into one call with many.

A sum is tiled for the queries that it sees, so ``vmap`` would multiply tiles that were made for
one. Here its batch joins the rows before they are tiled: in the value, and in the score.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jdirlin._base.blocks import Rows
from jdirlin._base.derivatives import is_still, is_zero, jvp_of_moving, of_moving
from jdirlin._base.loops import varying_with
from jdirlin._base.types import PerRow, PyTree

# From rows, and what they share, results whose first axis is the rows'. No row affects another's.
Rowwise = Callable[[Rows, PyTree], PyTree]


def _merging(function: Rowwise) -> Rowwise:
    merging = jax.custom_batching.custom_vmap(function)

    @merging.def_vmap
    def _(size: int, batched: list, rows: Rows, shared: PyTree) -> tuple[PyTree, PyTree]:
        if any(jax.tree.leaves(batched[1])) or not isinstance(size, int):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            results = jax.vmap(function, axes)(rows, shared)
        else:

            def merged(leaf: jax.Array, has_batch: bool) -> jax.Array:
                whole = leaf if has_batch else jnp.broadcast_to(leaf, (size, *leaf.shape))
                return jax.lax.collapse(whole, 0, 2)

            def parted(leaf: jax.Array) -> jax.Array:
                return leaf.reshape(size, count, *leaf.shape[1:])

            count = jax.tree.leaves(rows)[0].shape[int(jax.tree.leaves(batched[0])[0])]
            results = jax.tree.map(parted, merging(jax.tree.map(merged, rows, batched[0]), shared))
        return results, jax.tree.map(lambda _: True, results)

    return merging


def _with_scores(function: Rowwise, changes: Rows, rows: Rows, shared: PyTree) -> tuple:
    """A number for each row, and its slope in each of the rows' leaves that changes."""
    of_leaves, leaves, _ = of_moving(lambda rows: function(rows, shared), (rows,), (changes,))
    values, pull_back = jax.vjp(of_leaves, varying_with(leaves, (rows, shared)))
    return values, pull_back(jnp.ones_like(values))[0]


def batched_by_rows(function: Rowwise, is_one_number: bool) -> Rowwise:
    """The same function. ``custom_vmap`` has no reverse mode, so derivatives go around it."""
    wrapped = jax.custom_jvp(_merging(function))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        if not is_one_number or not is_still(tangents[1]):
            return jvp_of_moving(function, primals, tangents)
        which = jax.tree.map(lambda change: change if is_zero(change) else True, tangents[0])
        with_scores = functools.partial(_with_scores, function, which)
        values, scores = batched_by_rows(with_scores, is_one_number=False)(*primals)

        def along(score: jax.Array, change: jax.Array) -> PerRow:
            return jnp.sum(score * change, axis=tuple(range(1, score.ndim)))

        changes = [change for change in jax.tree.leaves(tangents[0]) if not is_zero(change)]
        return values, functools.reduce(jnp.add, map(along, scores, changes))

    return wrapped
