"""Between a :class:`Bandwidth` and the vector on which the optimiser works."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.inputs import NON_NEGATIVE, Inputs
from jdirlin._base.records import Bandwidth
from jdirlin._base.staging import is_traced


def shapes_of(bandwidth: Bandwidth) -> tuple:
    return tuple(None if part is None else part.shape for part in bandwidth)


def flatten(bandwidth: Bandwidth) -> jax.Array:
    return jnp.hstack(jax.tree.leaves(bandwidth))


def unflatten(values: Any, shapes: tuple) -> Bandwidth:
    """The inverse of :func:`flatten` along the last axis; an absent part's shape is None."""
    h, g = shapes
    first = int(h is not None)
    linear = None if g is None else values[..., first:] if g else values[..., first]
    return Bandwidth(values[..., 0] if first else None, linear)


def log_floor(floor: jax.Array) -> jax.Array:
    """The log, with a derivative of 0 where there is no floor."""
    return jnp.where(floor == 0, -jnp.inf, jnp.log(jnp.where(floor == 0, 1, floor)))


def trimmed(path: Bandwidth, iterations: jax.Array) -> Bandwidth:
    if is_traced(path, iterations):
        return path
    return jax.tree.map(lambda a: jax.device_put(np.asarray(a)[: int(iterations) + 1]), path)


def read_floors(read: Inputs, name: str, floors: Any, model: Bandwidth) -> Bandwidth:
    """Values of at least 0 for some parts of ``model``, shaped like it; the rest stay None."""
    floors = Bandwidth() if floors is None else floors
    if not isinstance(floors, Bandwidth) or any(
        a is not None and b is None for a, b in zip(floors, model, strict=True)
    ):
        raise ValueError(
            f"{name} must be a Bandwidth with no part that the problem lacks; got {floors!r}"
        )
    h, g = floors
    return Bandwidth(
        None if h is None else read.scalar(f"{name}.h", h, NON_NEGATIVE),
        None if g is None else read.per_column(f"{name}.g", g, model.g.size, NON_NEGATIVE),
    )
