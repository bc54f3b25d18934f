"""Integrals of smoothed von Mises-Fisher densities, as Gegenbauer series.

By the Funk-Hecke theorem, smoothing with concentration ``k`` multiplies degree ``l`` of a density
by ``a_l(k) = I_(nu + l)(k) / I_nu(k)``. For two densities whose means have cosine ``t`` we sum

    S_m = sum_l loss_l**m a_l(first) a_l(second) a_l(blur)**2 N_l P_l(t) / area,   m = 0, 1, 2,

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

from jdirlin._base.bessel import debye, debye_order, step_down
from jdirlin._base.staging import reversible, scan, while_loop
from jdirlin._base.vmf import log_area

SHARP = 1e16  # A concentration that smooths nothing.
_RESCALE = 2.0**12  # Coefficients grow past any float in high dimensions, so we count this out.
_BLOCK = 20


class _State(NamedTuple):
    coefficient: jax.Array  # Everything but the loss and P_l, over _RESCALE**exponent
    exponent: jax.Array
    polynomial: jax.Array
    rise: jax.Array  # P_l - P_(l - 1): this form of the recurrence is accurate near t = 1.
    loss: jax.Array
    sums: tuple


def _ratios(order: jax.Array, kappa: jax.Array) -> tuple[jax.Array, jax.Array]:
    """``a_(l + 1) / a_l`` and 1 minus it, for a block of orders; they are stable only downwards."""
    assert debye_order(kappa.dtype) <= _BLOCK

    def down(above: jax.Array, nu: jax.Array) -> tuple[jax.Array, tuple]:
        step = step_down(nu, kappa, above)
        return step.elasticity, (step.ratio, step.complement)

    orders = order + np.arange(_BLOCK - 1, -1, -1, dtype=kappa.dtype)
    ratio, complement = scan(down, debye(order + _BLOCK, kappa).elasticity, orders)[1]
    return ratio[::-1], complement[::-1]


def _series(q: int, asymptotic: bool, chord2: jax.Array, *kappas: jax.Array) -> tuple:
    shape, dtype = np.broadcast_shapes(chord2.shape, *(a.shape for a in kappas)), chord2.dtype
    packed = jnp.concatenate([kappa.ravel() for kappa in kappas])
    cuts = np.cumsum([kappa.size for kappa in kappas])[:-1]

    def unpack(values: jax.Array) -> list[jax.Array]:
        parts = jnp.split(values, cuts, axis=1)
        return [a.reshape(-1, *kappa.shape) for a, kappa in zip(parts, kappas, strict=True)]

    def next_degree(state: _State, step: tuple) -> tuple[_State, None]:
        degree, growth, complement = step
        divisor = jnp.maximum(degree + q - 1, 1)
        pull = jnp.where(degree == 0, 1, (2 * degree + q - 1) / divisor) * chord2 / 2
        rise = degree / divisor * state.rise - pull * state.polynomial
        if asymptotic:
            loss = state.loss + (2 * degree + q) / q
        else:
            loss = state.loss + (1 - state.loss) * complement
        large = state.coefficient > _RESCALE
        shrink = jnp.where(large, 1 / _RESCALE, 1).astype(dtype)
        coefficient, polynomial = state.coefficient * shrink * growth, state.polynomial + rise
        term = coefficient * polynomial
        terms = term, term * loss, term * loss * loss
        sums = tuple(old * shrink + new for old, new in zip(state.sums, terms, strict=True))
        return _State(coefficient, state.exponent + large, polynomial, rise, loss, sums), None

    def next_block(carry: tuple) -> tuple:
        start, state = carry
        ratios, complements = _ratios(start + (q - 1) / 2, packed)
        _, first, second, blur = unpack(ratios)
        degree = start + np.arange(_BLOCK, dtype=dtype)
        # N_(l + 1) / N_l, the growth in the number of harmonics.
        more = (2 * degree + q + 1) * (degree + q - 1) / (degree + 1)
        more = jnp.where(degree == 0, q + 1, more / jnp.maximum(2 * degree + q - 1, 1))
        growth = jax.vmap(lambda *factors: math.prod(factors))(more, first, second, blur, blur)
        return start + _BLOCK, scan(next_degree, state, (degree, growth, unpack(complements)[0]))[0]

    def unfinished(carry: tuple) -> jax.Array:
        degree, state = carry
        return jnp.any(state.coefficient * (1 + degree) > jnp.finfo(dtype).eps * 1e-3)

    sizes = jnp.ones(np.broadcast_shapes(*(a.shape for a in kappas[1:])), dtype)
    zero = jnp.zeros(shape, dtype)
    first = _State(
        sizes, 0 * sizes, jnp.ones_like(chord2), 0 * chord2, 0 * kappas[0], (zero + 1, zero, zero)
    )
    state = while_loop(unfinished, next_block, (jnp.zeros((), dtype), first))[1]
    return zero + lax.stop_gradient(state.exponent) * math.log(_RESCALE) - log_area(q), state.sums


@functools.partial(jax.jit, static_argnums=0)
def smoothing_series(
    q: int, chord2: jax.Array, k: Any, first: jax.Array, second: jax.Array, blur: jax.Array
) -> tuple[jax.Array, tuple]:
    """``log_scale`` and ``(S_0, S_1, S_2)`` over ``exp(log_scale)``; the arguments broadcast.

    If ``k`` is None the loss is ``l (l + q - 1) / q``, that of the operator ``-Psi``.
    """
    series = reversible(functools.partial(_series, q, k is None))
    return series(chord2, jnp.zeros((), chord2.dtype) if k is None else k, first, second, blur)
