"""The terms of a tile that is held whole, for sums with many results to a row."""

from typing import Annotated

import jax.numpy as jnp

from jdirlin._base.scaled import Scaled
from jdirlin._base.types import Array, PerRow
from jdirlin._special.exponential import fast_exp
from jdirlin._sums.exponentials import capped
from jdirlin._sums.logsumexp import find_top

Terms = Annotated[Array, "queries rows"]


def settled(logs: Terms) -> Terms:
    """The same values, computed once.

    XLA recomputes cheap operations for each use, and large logs then round differently in a sum
    and in its normaliser. A barrier does not stop that on a CPU, but a division does.
    """
    return logs / (1 + jnp.isnan(logs).astype(logs.dtype))


def weighted_terms(logs: Array, weights: PerRow, axis: int = 1) -> Scaled:
    """``weights * exp(logs)``, whatever the range of either. The rows lie along ``axis``."""
    weights = jnp.expand_dims(weights, 1 - axis)
    top = jnp.expand_dims(find_top(logs, weights, axis), axis)
    return Scaled(top, weights * fast_exp(capped(logs - top, weights)))
