"""Integrals of smoothed von Mises-Fisher densities, as Gegenbauer series.

By the Funk-Hecke theorem, smoothing with concentration ``k`` multiplies degree ``l`` of a density
by ``a_l(k) = I_(nu + l)(k) / I_nu(k)``. For two densities whose means have cosine ``t`` we sum

    S_m = sum_l loss_l**m a_l(first) a_l(second) N_l P_l(t) / area,   m = 0, 1, 2,

where ``loss_l = 1 - a_l(k)``. Squared bias is ``S_2`` itself, so nothing cancels for large n.
The loop runs until the terms have died away, which takes about ``6 sqrt(kappa)`` degrees.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import zero_from_primal

from jdirlin._base.bessel import debye, debye_order, step_down
from jdirlin._base.staging import is_zero, reversible, scan, while_loop
from jdirlin._base.vmf import log_area


def _block(dtype: np.dtype) -> int:
    """Degrees in a step: enough to start from Debye's expansion, too few to overflow."""
    return max(10, debye_order(dtype))


def _ratios_and_slopes(order: jax.Array, kappas: tuple) -> tuple[list, list]:
    """For a block of orders, ``log(a_(l + 1) / a_l)`` of the first kappa and the ratio of the rest.

    The recurrence is stable only downwards. One pass serves all, which saves compilation.
    """
    packed, count = jnp.concatenate([kappa.ravel() for kappa in kappas]), _block(order.dtype)
    orders = order + np.arange(count, dtype=order.dtype)

    def down(above: jax.Array, nu: jax.Array) -> tuple[jax.Array, jax.Array]:
        return step_down(nu, packed, above).elasticity, above

    above = scan(down, debye(order + count, packed).elasticity(), orders[::-1])[1][::-1]
    parts = jnp.split(above, np.cumsum([kappa.size for kappa in kappas])[:-1], axis=1)
    values: list[jax.Array] = []
    slopes = []
    for kappa, part in zip(kappas, parts, strict=True):
        part, nu = part.reshape(count, *kappa.shape), orders.reshape(count, *(1,) * kappa.ndim)
        step = step_down(nu, kappa, part)
        slopes.append((part - step.elasticity) * (step.inverse if values else 1 / kappa))
        values.append(step.ratio if values else -jnp.log1p((nu + 0.5 + part) / kappa))
    return values, slopes


@jax.custom_jvp
def _ratios(order: jax.Array, kappas: tuple) -> list:
    return _ratios_and_slopes(order, kappas)[0]


@functools.partial(_ratios.defjvp, symbolic_zeros=True)
def _(primals: tuple, tangents: tuple) -> tuple[list, list]:
    values, slopes = _ratios_and_slopes(*primals)
    return values, [
        zero_from_primal(slope, symbolic_zeros=True) if is_zero(tangent) else slope * tangent
        for slope, tangent in zip(slopes, tangents[1], strict=True)
    ]


class _State(NamedTuple):
    degree: jax.Array
    coefficient: jax.Array  # Everything but the loss and P_l, over 2**exponent
    exponent: jax.Array  # Coefficients outgrow any float in high dimensions.
    polynomial: jax.Array
    rise: jax.Array  # P_l - P_(l - 1): this form of the recurrence is accurate near t = 1.
    log_kept: jax.Array  # log a_l(k)
    sums: jax.Array


def _series(q: int, mode: str, wanted: jax.Array, chord2: jax.Array, *kappas: jax.Array) -> tuple:
    dtype = chord2.dtype
    sizes = wanted  # A pair that starts from 0 does not keep the loop going.
    zero = jnp.zeros(np.broadcast_shapes(chord2.shape, sizes.shape), dtype)
    if mode == "kept":
        zero = jnp.stack([zero, zero])
        sizes = zero + wanted

    def next_degree(carry: tuple, step: tuple) -> tuple[tuple, jax.Array]:
        (coefficient, polynomial, rise), (growth, (keep, pull)) = carry, step
        rise = keep * rise - pull * chord2 * polynomial
        coefficient, polynomial = coefficient * growth, polynomial + rise
        return (coefficient, polynomial, rise), coefficient * polynomial

    def next_block(state: _State) -> _State:
        log_ratio, first, second = _ratios(state.degree + (q - 1) / 2, kappas)
        degree = state.degree + np.arange(_block(dtype), dtype=dtype)
        pull = jnp.where(degree == 0, 1, (2 * degree + q - 1) / jnp.maximum(degree + q - 1, 1))
        more = (2 * degree + q + 1) / ((degree + 1) * pull)  # N_(l + 1) / N_l
        growth = jax.vmap(lambda *factors: math.prod(factors))(more, first, second)
        if mode == "kept":
            kept = jnp.exp(log_ratio[:, None] * np.array([1, 2], dtype))
            growth = jax.vmap(lambda a, b: (jnp.ones_like(sizes).T * a).T * b)(kept, growth)
        steps = growth, jnp.stack([jnp.where(degree == 0, 0, pull - 1), pull / 2], axis=1)
        carry = state.coefficient, state.polynomial, state.rise
        (coefficient, *rest), terms = scan(next_degree, carry, steps)

        log_kept = state.log_kept + jnp.cumsum(log_ratio)
        loss = (degree + 1) * (degree + q) / q if mode == "psi" else -jnp.expm1(log_kept)
        powers = jnp.stack([jnp.ones_like(loss), loss, loss * loss])
        sums = state.sums + jnp.tensordot(powers, terms, 1, precision="highest")
        excess = jnp.floor(jnp.log2(jnp.maximum(lax.stop_gradient(coefficient) / 2**12, 1)))
        shrink = jnp.exp2(-excess)
        counts = state.degree + _block(dtype), coefficient * shrink, state.exponent + excess
        return _State(*counts, *rest, log_kept[-1], sums * shrink)  # type: ignore[call-arg]

    def unfinished(state: _State) -> jax.Array:
        return jnp.any(state.coefficient * (1 + state.degree) > jnp.finfo(dtype).eps * 1e-3)

    origin, ones = jnp.zeros((), dtype), jnp.ones_like(chord2)
    sums = jnp.stack([zero + 1, zero, zero])
    state = while_loop(
        unfinished, next_block, _State(origin, sizes, 0 * sizes, ones, 0 * ones, origin, sums)
    )
    return zero + state.exponent * math.log(2) - log_area(q), tuple(state.sums)


@functools.partial(jax.jit, static_argnums=0)
def smoothing_series(
    q: int, chord2: jax.Array, k: Any, first: jax.Array, second: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, tuple]:
    """``log_scale`` and ``(S_0, S_1, S_2)`` over ``exp(log_scale)``; ``k`` is a scalar.

    ``wanted`` marks the pairs to sum, in the shape to which ``first`` and ``second`` broadcast.
    If ``k`` is None the loss is ``l (l + q - 1) / q``, that of the operator ``-Psi``.
    """
    series = reversible(functools.partial(_series, q, "psi" if k is None else "loss"))
    k = jnp.ones((), chord2.dtype) if k is None else jnp.maximum(k, 1e-30)
    return series(wanted.astype(k.dtype), chord2, k, first, second)


@functools.partial(jax.jit, static_argnums=0)
def smoothed_overlaps(
    q: int, chord2: jax.Array, k: jax.Array, first: jax.Array, second: jax.Array, wanted: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """``S_0`` with ``a_l(k)`` and with ``a_l(k)**2`` in it, stacked: log scales and values.

    In high dimensions these are far too small to be had as differences of the ``S_m``.
    """
    log_scale, sums = reversible(functools.partial(_series, q, "kept"))(
        wanted.astype(k.dtype), chord2, k, first, second
    )
    return log_scale, sums[0]
