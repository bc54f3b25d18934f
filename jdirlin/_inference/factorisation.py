"""A low-rank factor of a kernel's matrix, by pivoted Cholesky, without forming the matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jdirlin._base.staging import while_loop

WIDTH = 8  # Rows in a block of the factor. Loops take whole blocks, as many as there are.


class Factor(NamedTuple):
    """``H K H`` is nearly ``F'F``, where ``H`` centres and ``F`` is the first rows of ``rows``."""

    rows: jax.Array  # (most, n)
    left: jax.Array  # (most + 1,): the share of the trace missing at each rank; inf if not reached

    def rank(self, tolerance: float) -> tuple[jax.Array, jax.Array]:
        """The least rank that meets a tolerance, and whether there is one."""
        met = self.left <= tolerance
        return jnp.argmax(met), met.any()


def blocks(rank: jax.Array, width: int, add: Callable, total: Any) -> Any:
    """Fold ``add(total, start)`` over the blocks that cover ``rank`` rows."""
    state = (jnp.zeros_like(rank), total)
    return while_loop(lambda s: s[0] < rank, lambda s: (s[0] + width, add(s[1], s[0])), state)[1]


def factorise(column: Callable, n: int, most: int, tolerance: float) -> Factor:
    """Factor a kernel with a constant diagonal; ``column(i)`` is its i-th column, plus a constant.

    Taking differences from point 0 changes nothing after centring, and removes the constant.
    """
    anchor = column(0)
    anchor -= anchor[0]
    dtype, diagonal = anchor.dtype, jnp.maximum(-2 * anchor, 0)
    noise = 8 * jnp.finfo(dtype).eps * diagonal.max()

    def step(state: tuple) -> tuple:
        rank, rows, left, residual, captured = state
        pivot = jnp.argmax(residual)

        def subtract(new: jax.Array, start: jax.Array) -> jax.Array:
            earlier = lax.dynamic_slice_in_dim(rows, start, WIDTH)
            return new - earlier[:, pivot] @ earlier

        new = column(pivot)
        new = blocks(rank, WIDTH, subtract, new - new[0] - anchor) * lax.rsqrt(residual[pivot])
        limit = jnp.sqrt(residual + noise)  # Only rounding can pass it.
        new = jnp.clip(new, -limit, limit)
        residual = jnp.maximum(residual - new**2, 0).at[pivot].set(0)
        captured += jnp.sum((new - new.mean()) ** 2)
        left = left.at[rank + 1].set(residual.sum() / captured)
        return rank + 1, rows.at[rank].set(new), left, residual, captured

    def proceed(state: tuple) -> jax.Array:
        rank, _, left, residual, _ = state
        return (rank < most) & (left[rank] > tolerance) & (residual.max() > noise)

    left = jnp.full(most + 1, jnp.inf, dtype).at[0].set(jnp.where(noise == 0, 0, jnp.inf))
    state = jnp.zeros((), int), jnp.zeros((most, n), dtype), left, diagonal, jnp.zeros((), dtype)
    _, rows, left, _, _ = while_loop(proceed, step, state)
    return Factor(rows - rows.mean(axis=1, keepdims=True), left)
