"""The L2 test of independence between the direction and the linear part."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jdirlin._base import loops, randoms, xp
from jdirlin._base.derivatives import jvp_of_moving
from jdirlin._base.inputs import Inputs, require_flag, require_integer
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled, is_plain_call, staged, to_device
from jdirlin._base.types import Array, Coordinates, Scalar, Widths
from jdirlin._estimate.kernel import ProductKernel
from jdirlin._factors.factor import total_dimension
from jdirlin._factors.space import Space, pick, read_points
from jdirlin._inference.shifts import Halves, Orders, exact_traces, traces
from jdirlin._selection.select import select_bandwidth

# Uniform directions call for an infinite h, with which the test would see only a first harmonic.
_WIDEST_H = 0.5


class IndependenceTest(NamedTuple):
    """The result of :func:`independence_test`, with the bandwidth that it used."""

    statistic: Scalar
    pvalue: Scalar
    bandwidth: Bandwidth


@jax.custom_jvp
def _differentiable(trace: Scalar, halves: Halves, order: Orders) -> Scalar:
    """The trace, however it was found, with the derivatives of the exact sum."""
    return trace


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    (_, halves, order), (_, d_halves, _) = primals, tangents
    exact = compiled()(lambda halves: exact_traces(halves, order).observed)
    return _differentiable(*primals), jvp_of_moving(exact, (halves,), (d_halves,))[1]


def _draw_orders(key: Array, n: int, rounds: int) -> Orders:
    """Each round shuffles x and z; the first does so together, so its shift 0 is the sample."""
    numbers = np.arange(2 * rounds - 1, dtype=np.int32)
    orders = loops.each(lambda number: randoms.permutation(randoms.child(key, number), n), numbers)
    return xp.concatenate([orders[:1], orders]).reshape(rounds, 2, n)


def _pvalue(key: Array, shifted: Array, permutations: int) -> Scalar:
    """The sample's rank among pairings drawn from all the rounds' shifts.

    Under independence no pairing differs in law from any other, so that rank is uniform.
    """
    observed, rest = shifted.ravel()[0], shifted.ravel()[1:]
    others = rest[randoms.permutation(key, len(rest))[:permutations]]
    tie = np.finfo(rest.dtype).eps ** 0.5 / 4 * (xp.abs(observed) + xp.abs(others).mean())
    return (1 + xp.sum(others >= observed - tie, dtype=rest.dtype)) / (len(others) + 1)


@staged("permutations", "series")
def _test(
    key: Array, points: Coordinates, kernel: ProductKernel, permutations: int, series: bool
) -> tuple[Scalar, Scalar]:
    (x, *lines), (h, *widths), n = points, kernel.widths, len(points[0])
    z = [(line - xp.stop_gradient(line[:1])).T / g for line, g in zip(lines, widths, strict=True)]
    halves = Halves(x.T, h, xp.concatenate(z))
    if series:  # A shift keeps each part's own dependence, which a shuffle would destroy.
        orders = xp.tile(xp.arange(n, dtype=np.int32), (1, 2, 1))
    else:
        orders = _draw_orders(randoms.child(key, 0), n, rounds=permutations // n + 1)
    trace, shifted = traces(xp.stop_gradient(halves), orders)
    trace = xp.maximum(trace, 0)
    if not is_plain_call():
        trace = _differentiable(trace, halves, orders[:1])
    statistic = trace / float(n) ** 2 * xp.exp(kernel.log_roughness())
    pvalue = _pvalue(randoms.child(key, 1), shifted, permutations)
    spoiled = xp.isnan(sum(leaf.sum() for leaf in halves) + shifted[0, 0])
    return xp.nan_where(spoiled, statistic), xp.nan_where(spoiled, pvalue)


def _default_widths(read: Inputs, space: Space, points: Coordinates) -> Widths:
    """Each marginal's rule of thumb, which cannot have seen how the two are paired."""
    widths = []
    for places in (space.spheres, space.lines):
        part = space.part(places)
        choice = select_bandwidth(part.points(pick(points, places)), "rot").bandwidth
        # Distances grow as the root of the dimension; unless the kernels do too, none overlap.
        widening = max(1, total_dimension(part.factors) / 2) ** 0.5
        widths += [widening * width for width in part.read_widths(read, choice)]
    return [xp.minimum(widths[0], _WIDEST_H), *widths[1:]]


def independence_test(
    key: jax.Array,
    data: Points,
    bandwidth: Bandwidth | None = None,
    *,
    permutations: int = 999,
    series: bool = False,
) -> IndependenceTest:
    """Test whether ``x`` and ``z`` are independent, by ``int (f(x, z) - f(x) f(z))**2``.

    The p-value is ``(1 + r) / (1 + permutations)``, where ``r`` permutations of ``z`` give at
    least the sample's statistic. Its size is exact if the rows are independent of each other.
    The statistic is differentiable.

    Args:
        key: A JAX random key.
        data: ``x`` of shape ``(n, q + 1)`` and ``z`` of shape ``(n,)`` or ``(n, p)``.
        bandwidth: By default from the ``"rot"`` choice for each marginal alone. One that was
            selected on the joint sample has seen the pairing, and the size is no longer exact.
        permutations: How many to draw. Up to ``n`` cost no more than one. Static.
        series: Whether the rows are in time order. ``z`` is then only shifted in time, around the
            ends, so there are ``n - 1`` permutations at most. Static.

    Example:
        >>> bearing = np.arange(0.0, 360.0, 6.0)
        >>> data = jd.Points(x=jd.from_compass(bearing), z=np.cos(np.deg2rad(bearing)))
        >>> print(f"{jd.independence_test(jax.random.key(0), data).pvalue:.3f}")
        0.001
    """
    read = Inputs(data, bandwidth)
    space, points, _ = read_points(read, data)
    if not space.spheres or not space.lines or len(points[0]) < 2:
        raise ValueError("data must have both x and z, and at least two rows")
    permutations = require_integer("permutations", permutations, 1)
    if bandwidth is None:
        widths = _default_widths(read, space, points)
    else:
        widths = space.read_widths(read, bandwidth)
    kernel = ProductKernel(space.factors, widths)
    statistic, pvalue = _test(key, points, kernel, permutations, require_flag("series", series))
    return to_device(IndependenceTest(statistic, pvalue, space.bandwidth(widths)))
