"""Sums and exchanges among the devices that share a sample. ``axis_name`` is None on one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jdirlin._base.staging import scan


def around_ring(reduce: Callable, combine: Callable, columns: Any, axis_name: Any) -> Any:
    """Combine ``reduce(columns)`` over every device's columns, holding one share at a time."""
    total = reduce(columns)
    if axis_name is None:
        return total
    size = lax.axis_size(axis_name)
    neighbours = [(i, (i + 1) % size) for i in range(size)]

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        arrived = lax.ppermute(state[1], axis_name, neighbours)
        return (combine(state[0], reduce(arrived)), arrived), None

    return scan(step, (total, columns), length=size - 1)[0][0]


def over_devices(value: Any, axis_name: Any) -> Any:
    """The sum of every device's value, if the data are sharded."""
    return value if axis_name is None else lax.psum(value, axis_name)


def gathered(tree: Any, axis_name: Any) -> Any:
    """Every device's rows, typed as the same on all devices."""
    if axis_name is None:
        return tree

    def gather(part: jax.Array) -> jax.Array:
        slots = jnp.zeros_like(part, shape=(lax.axis_size(axis_name), *part.shape))
        filled = lax.psum(slots.at[lax.axis_index(axis_name)].set(part), axis_name)
        return filled.reshape(-1, *part.shape[1:])

    return jax.tree.map(gather, tree)
