"""``trace(U H W H)`` for every cyclic shift of ``z`` against ``x`` at once, by FFT.

``U`` and ``W`` hold the integrals of the products of two kernels, scaled to a unit diagonal, and
``H`` centres. An *order* is a pair of permutations, one of ``x`` and one of ``z``.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdirlin._base.bessel import horner
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import if_needed, scan
from jdirlin._base.vmf import log_peak
from jdirlin._inference.factorisation import WIDTH, blocks, factorise
from jdirlin._inference.shares import TILE, squared_length
from jdirlin._sums.exponential import fast_exp
from jdirlin._sums.pairs import Side, even_size, in_blocks, pair_sum

_FEW_ROWS = 3000  # Up to here, the exact sum is faster than compiling the factorisation.
_SHIFT_TOLERANCE = 1e-4  # The observed trace is cut short like the rest, so the size stays exact.


class Traces(NamedTuple):
    observed: jax.Array
    shifted: jax.Array  # (orders, n), all less one constant


def _directional(q: int, h: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """An entry of ``U``, less a constant, as a function of the squared chord."""
    kappa, b = h**-2, (q + 1) / 2
    top, floor = log_peak(q, 2 * kappa), (jnp.finfo(h.dtype).eps ** 0.5 / (1 + kappa)) ** 2 + 1e-30
    # For a wide kernel U is nearly 1, so we sum the Bessel function's series without that term.
    wide = kappa**2 < b / 100
    small = jnp.where(wide, kappa, 0) ** 2
    terms = [0.0] + [1 / math.prod((k + 1) * (b + k) for k in range(n)) for n in range(1, 7)]

    def entry(chord2: jax.Array) -> jax.Array:
        square = 1 - chord2 / 4
        # The entry is even in this cosine, so a floor keeps the derivative right at antipodes.
        cosine = jnp.sqrt(square + lax.stop_gradient(jnp.maximum(floor - square, 0)))
        log = top - log_peak(q, 2 * kappa * cosine) - kappa / 2 * chord2 / (1 + cosine)
        series = horner(terms, small * square) / (1 + horner(terms, small))
        return jnp.where(wide, series, fast_exp(log))

    return entry


def _linear(distance2: Any) -> jax.Array:
    """An entry of ``W``, less 1, from a squared distance in bandwidths."""
    return jnp.expm1(-distance2 / 4)


def _in_bandwidths(data: Points, bandwidth: Bandwidth) -> jax.Array:
    return (data.z - lax.stop_gradient(data.z[:1])) / bandwidth.g


def exact_traces(data: Points, bandwidth: Bandwidth, orders: jax.Array) -> Traces:
    """A shift slides each wrapped diagonal of ``HWH`` along that of ``U``: a cross-correlation."""
    x, z, n = data.x, _in_bandwidths(data, bandwidth), len(data.x)
    directional = _directional(x.shape[1] - 1, bandwidth.h)
    side, equal = Side(Points(z=z)), jnp.full(n, 1 / n, z.dtype)
    means = pair_sum(
        lambda pair: _linear(sum(gap**2 for gap in pair.gaps)), side, side, equal, None, 1
    )
    means -= means.mean() / 2
    # HWH sums to 0, so any constant may leave U; a typical entry leaves the least rounding.
    sample = x[orders[0, 0]].T
    entries = directional(jnp.append(squared_length(jnp.diff(sample)), 0))
    typical = lax.stop_gradient(entries[:-1].mean())
    offsets = np.arange(1, n // 2 + 1, dtype=np.int32)
    size = even_size(len(offsets), max(1, TILE // (n * (x.shape[1] + z.shape[1]))))
    repeats = np.where(2 * offsets == n, 1, 2).astype(z.dtype)  # The matrices are symmetric.
    steps = in_blocks(offsets, size), in_blocks(repeats, size, fill="zero")

    def off_diagonal(order: jax.Array) -> jax.Array:
        rows = x[order[0]].T, z[order[1]].T, means[order[1]][None]
        twice = [jnp.tile(part, 2) for part in rows]

        @jax.checkpoint
        def add(total: jax.Array, step: tuple) -> tuple[jax.Array, None]:
            ahead = jax.vmap(lambda d: [lax.dynamic_slice_in_dim(a, d, n, 1) for a in twice], 0, 1)
            (x, z, means), (y, w, others) = (part[:, None] for part in rows), ahead(step[0])
            first = jnp.fft.rfft(directional(squared_length(x - y)) - typical)
            second = jnp.fft.rfft(
                (_linear(squared_length(z - w)) - means[0] - others[0]) * step[1][:, None]
            )
            return total + jnp.sum(first.conj() * second, axis=0), None

        start = jnp.zeros(n // 2 + 1, np.result_type(z.dtype, np.complex64))
        return jnp.fft.irfft(scan(add, start, steps)[0], n)

    shifted = lax.map(off_diagonal, orders)
    diagonal = (entries[-1] - typical) * -2 * means.sum()
    return Traces(diagonal + shifted[0, 0], shifted)


def _column(entry: Callable, points: jax.Array) -> Callable:
    return lambda i: entry(squared_length(points - points[:, i, None]))


def traces(data: Points, bandwidth: Bandwidth, orders: jax.Array) -> Traces:
    """Through low-rank factors ``A'A`` and ``B'B`` if there are any: the trace is ``|A B'|**2``.

    The first order must keep the pairs together. The result has no derivative.
    """
    n, dtype = len(data.x), data.x.dtype
    exact = functools.partial(exact_traces, data, bandwidth, orders)
    if n <= _FEW_ROWS:
        return exact()
    most = WIDTH * int(np.clip(2**21 // n, 16, min(64, math.isqrt(n) // 2)))
    tolerance = 1e-9 if dtype == np.float64 else 2e-5
    directional = _directional(data.x.shape[1] - 1, bandwidth.h)
    first = factorise(_column(directional, data.x.T), n, most, tolerance)
    second = factorise(_column(_linear, _in_bandwidths(data, bandwidth).T), n, most, tolerance)

    def add_squares(total: jax.Array, start: jax.Array) -> jax.Array:
        return total + jnp.sum(
            (first.rows @ lax.dynamic_slice_in_dim(second.rows, start, WIDTH).T) ** 2
        )

    def shifted(order: jax.Array) -> jax.Array:
        def spectra(rows: jax.Array, side: int, start: jax.Array) -> jax.Array:
            return jnp.fft.rfft(lax.dynamic_slice_in_dim(rows, start, WIDTH)[:, order[side]])

        def add_row_block(total: jax.Array, start: jax.Array) -> jax.Array:
            left = spectra(first.rows, 0, start).conj()

            def add_block(total: jax.Array, start: jax.Array) -> jax.Array:
                right = spectra(second.rows, 1, start)

                def add_row(total: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
                    return total + jnp.fft.irfft(row * right, n) ** 2, None

                return scan(add_row, total, left)[0]

            return blocks(second.rank(_SHIFT_TOLERANCE)[0], WIDTH, add_block, total)

        zeros = jnp.zeros((WIDTH, n), dtype)
        return blocks(first.rank(_SHIFT_TOLERANCE)[0], WIDTH, add_row_block, zeros).sum(axis=0)

    def factored() -> Traces:
        observed = blocks(second.rank(tolerance)[0], WIDTH, add_squares, jnp.zeros((), dtype))
        return Traces(observed, lax.map(shifted, orders))

    valid = ~jnp.isnan(sum(jnp.sum(leaf) for leaf in (*data, *bandwidth)))
    return if_needed(
        valid & ~(first.rank(tolerance)[1] & second.rank(tolerance)[1]), exact, factored
    )
