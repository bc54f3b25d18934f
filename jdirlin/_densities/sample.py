"""A weighted sample, and what its weights mean for the sample size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jdirlin._base.devices import over_devices
from jdirlin._base.inputs import Inputs, count_rows
from jdirlin._base.records import Bandwidth, Points
from jdirlin._densities.estimate import warn_if_slow


class Sample(NamedTuple):
    """``n`` is the count behind a frequency table, or None if each row is one observation."""

    data: Points
    weights: jax.Array
    n: Any = None

    def own_shares(self) -> jax.Array:
        """The weight of one observation in each row."""
        return self.weights if self.n is None else jnp.minimum(self.weights, 1 / self.n)

    def size(self, axis_name: Any = None) -> jax.Array:
        """The count if there is one, else Kish's effective size."""
        return 1 / over_devices(jnp.sum(self.weights**2), axis_name) if self.n is None else self.n

    def row_numbers(self, axis_name: Any = None) -> jax.Array:
        rows = len(self.weights)
        start = 0 if axis_name is None else lax.axis_index(axis_name) * rows
        return start + jnp.arange(rows, dtype=jnp.int32)


def read_sample(read: Inputs, data: Points, weights: Any, n: Any, axis_name: Any = None) -> Sample:
    data = read.data(data)
    weights = read.weights(weights, count_rows(data), axis=axis_name)
    return Sample(data, weights, None if n is None else read.count(n))


def read_criterion(
    name: str,
    nanoseconds: float,
    bandwidth: Bandwidth,
    data: Points,
    weights: Any,
    n: Any,
    axis_name: Any,
) -> tuple[Inputs, Bandwidth, Sample]:
    """The arguments of a criterion that takes about ``nanoseconds`` for each pair of rows."""
    read = Inputs(bandwidth, data, weights)
    sample = read_sample(read, data, weights, n, axis_name)
    warn_if_slow(
        name, len(sample.weights) ** 2, nanoseconds, 'select_bandwidth(data, "auto") is fast'
    )
    return read, read.bandwidth(bandwidth, sample.data), sample
