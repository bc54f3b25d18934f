"""The L2 test of independence between the direction and the linear part."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

from jdirlin._base.inputs import Inputs, has_columns, like_input, require_integer
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled, jvp_of_moving
from jdirlin._criteria.factors import log_kernel_roughness
from jdirlin._inference.shifts import exact_traces, traces
from jdirlin._selection.select import select_bandwidth

# Uniform directions call for an infinite h, with which the test would see only a first harmonic.
_WIDEST_H = 0.5


class IndependenceTest(NamedTuple):
    """The result of :func:`independence_test`, with the bandwidth that it used."""

    statistic: jax.Array
    pvalue: jax.Array
    bandwidth: Bandwidth


@jax.custom_jvp
def _differentiable(trace: jax.Array, data: Points, bandwidth: Bandwidth, order: Any) -> jax.Array:
    """The trace, however it was found, with the derivatives of the exact sum."""
    return trace


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    def exact(data: Points, bandwidth: Bandwidth) -> jax.Array:
        with jax.default_matmul_precision("highest"):
            return exact_traces(data, bandwidth, primals[3]).observed

    return _differentiable(*primals), jvp_of_moving(exact, primals[1:3], tangents[1:3])[1]


@compiled("permutations")
def _test(key: jax.Array, data: Points, bandwidth: Bandwidth, permutations: int) -> tuple:
    # Each round shuffles x and z and takes all n cyclic shifts of one against the other; the first
    # shuffles them together, so that its shift 0 is the sample. Under independence no pairing
    # differs in law from any other, so the sample's rank among some drawn at random is uniform.
    n, (shuffling, drawing) = len(data.x), random.split(key)
    rounds = permutations // n + 1
    orders = jax.vmap(lambda key: random.permutation(key, n))(
        random.split(shuffling, 2 * rounds - 1)
    )
    orders = jnp.concatenate([orders[:1], orders]).reshape(rounds, 2, n)
    trace, shifted = traces(*lax.stop_gradient((data, bandwidth)), orders)
    observed = shifted[0, 0]
    others = random.choice(drawing, shifted.ravel()[1:], (permutations,), replace=False)
    tie = jnp.finfo(trace.dtype).eps ** 0.5 / 4 * (jnp.abs(observed) + jnp.abs(others).mean())
    pvalue = (1 + jnp.sum(others >= observed - tie)).astype(trace.dtype) / (permutations + 1)

    trace = _differentiable(jnp.maximum(trace, 0), data, bandwidth, orders[:1])
    statistic = (
        trace / float(n) ** 2 * jnp.exp(log_kernel_roughness(data.x.shape[1] - 1, bandwidth))
    )
    spoiled = jnp.isnan(sum(jnp.sum(leaf) for leaf in (*data, *bandwidth, observed)))
    return jnp.where(spoiled, np.nan, statistic), jnp.where(spoiled, np.nan, pvalue)


def _default_bandwidth(data: Points) -> Bandwidth:
    h = select_bandwidth(Points(x=data.x), "rot").bandwidth.h
    g = select_bandwidth(Points(z=data.z), "rot").bandwidth.g
    # Distances grow as the root of the dimension; unless the kernels do too, none overlap.
    q, p = data.x.shape[1] - 1, data.z.shape[1]
    return Bandwidth(jnp.minimum(h * max(1, q / 2) ** 0.5, _WIDEST_H), g * max(1, p / 2) ** 0.5)


def independence_test(
    key: jax.Array, data: Points, bandwidth: Bandwidth | None = None, *, permutations: int = 999
) -> IndependenceTest:
    """Test whether ``x`` and ``z`` are independent, by ``int (f(x, z) - f(x) f(z))**2``.

    The p-value is ``(1 + r) / (1 + permutations)``, where ``r`` permutations of ``z`` give at
    least the sample's statistic. Its size is exact if the rows are independent of each other,
    which those of a time series are not. The statistic is differentiable.

    Args:
        key: A JAX random key.
        data: ``x`` of shape ``(n, q + 1)`` and ``z`` of shape ``(n,)`` or ``(n, p)``.
        bandwidth: By default from the ``"rot"`` choice for each marginal alone. One that was
            selected on the joint sample has seen the pairing, and the size is no longer exact.
        permutations: How many to draw. Up to ``n`` cost no more than one. Static.

    Example:
        >>> bearing = np.arange(0.0, 360.0, 6.0)
        >>> data = jd.Points(x=jd.from_compass(bearing), z=np.cos(np.deg2rad(bearing)))
        >>> print(f"{jd.independence_test(jax.random.key(0), data).pvalue:.3f}")
        0.001
    """
    read = Inputs(data, bandwidth)
    checked = read.data(data)
    if checked.x is None or checked.z is None or len(checked.x) < 2:
        raise ValueError("data must have both x and z, and at least two rows")
    permutations = require_integer("permutations", permutations, 1)
    h, g = _default_bandwidth(checked) if bandwidth is None else read.bandwidth(bandwidth, checked)
    statistic, pvalue = _test(key, checked, Bandwidth(h, g), permutations)
    return IndependenceTest(statistic, pvalue, Bandwidth(h, like_input(g, has_columns(data.z))))
