"""The points at which a question is asked."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jdirlin._base import loops, xp
from jdirlin._base.staging import to_device
from jdirlin._base.types import Array, Coordinates, PyTree


class Queries(NamedTuple):
    """Points as rows, and the shape that the user expects of a result."""

    points: Coordinates
    shape: tuple[int, ...]

    def answer(self, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """``function(points, *args)``, whose results for each row get the user's shape."""
        if jax.export.is_symbolic_dim(self.points[0].shape[0]):  # Tiles need a known size.

            def of_one(point: Coordinates) -> PyTree:
                return loops.item(function(loops.item(point, None), *args), 0)

            results = jax.vmap(of_one)(self.points)
        else:
            results = function(self.points, *args)
        return to_device(jax.tree.map(lambda a: a.reshape(self.shape + a.shape[1:]), results))


def as_queries(parts: Sequence[Array]) -> Queries:
    """Broadcast the leading shapes against each other, and flatten them."""
    shapes = [part.shape[:-1] for part in parts]
    try:
        shape = jnp.broadcast_shapes(*shapes)
    except ValueError:
        first, *others = dict.fromkeys(shapes)
        raise ValueError(
            f"at.x holds {first} points but the rest of at {', '.join(map(str, others))}; "
            "kde_grid takes every x with every z"
        ) from None
    whole = (xp.module_for(parts).broadcast_to(part, shape + part.shape[-1:]) for part in parts)
    return Queries(tuple(part.reshape(-1, part.shape[-1]) for part in whole), shape)
