"""Fits mixtures of several sizes by EM, in arrays of one static size."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdirlin._base.records import Bandwidth, Mixture, Points
from jdirlin._base.staging import if_needed, scan
from jdirlin._base.vmf import resultant
from jdirlin._densities.mixture import component_values, finest_angle, log_component
from jdirlin._sums.exponential import fast_exp
from jdirlin._sums.pairs import pair_tile

_PRIOR_ROWS = 1.0  # Imagined rows, of typical spread, in every component
_SETTLED = 0.02  # The gain in the whole sample's log likelihood at which EM stops


class Fit(NamedTuple):
    mixture: Mixture  # Components beyond the size have weight 0.
    log_likelihood: jax.Array  # For each unit of weight
    converged: jax.Array


def _approximate_kappa_over_length(q: int, length: jax.Array, spread: jax.Array) -> jax.Array:
    """Banerjee's approximation to the concentration, given ``spread = 1 - length``."""
    return (q + 1 - length**2) / (spread * (1 + length))


def refine_kappa(q: int, kappa: jax.Array, spread: jax.Array) -> jax.Array:
    """A step towards the concentration whose mean resultant length is ``1 - spread``.

    The approximation's error varies slowly, so we correct by the error at the last value.
    """
    last, length = resultant(q, kappa), jnp.maximum(1 - spread, 0)
    error = last.inverse * _approximate_kappa_over_length(q, last.ratio, last.complement)
    return length * _approximate_kappa_over_length(q, length, spread) / error


def direction_of(total: jax.Array, fallback: jax.Array) -> jax.Array:
    """Unit vectors along the rows of ``total``, or ``fallback`` where these vanish."""
    square = jnp.sum(total * total, axis=-1, keepdims=True)
    some = square > 1e-24
    return jnp.where(some, total * lax.rsqrt(jnp.where(some, square, 1)), fallback)


def _partitions(data: Points, weights: jax.Array, count: int) -> jax.Array:
    """Nested partitions, shape ``(count, n)``: row k labels k + 1 cells.

    Each comes from the one before by halving the most scattered cell across its principal axis,
    so the result turns with the data and needs no random numbers.
    """
    x, z = data
    if x is not None:
        x = x - weights @ x
        x = x * lax.rsqrt(weights @ jnp.sum(x * x, axis=1) + 1e-30)
    points = jnp.concatenate([part for part in (x, z) if part is not None], axis=1)

    def split(labels: jax.Array, new: jax.Array) -> tuple[jax.Array, jax.Array]:
        shares = (labels == np.arange(count, dtype=np.int32)[:, None]) * weights
        centred = points - (shares @ points / (shares.sum(axis=1, keepdims=True) + 1e-30))[labels]
        # Less rounding, or a far outlier would seem scattered about its own mean.
        squares = jnp.sum(centred**2 - (4 * jnp.finfo(points.dtype).eps * points) ** 2, axis=1)
        cell = jnp.argmax(shares @ squares)

        def sharpen(axis: jax.Array, _: None) -> tuple[jax.Array, None]:
            pull = (shares[cell] * (centred @ axis)) @ centred
            return pull / (jnp.abs(pull).max() + 1e-37), None  # An outlier's square may overflow.

        farthest = centred[jnp.argmax(jnp.where(shares[cell] > 0, squares, -jnp.inf))]
        axis = scan(sharpen, farthest, length=12)[0]
        return jnp.where((labels == cell) & (centred @ axis > 0), new, labels), labels

    labels = jnp.zeros(len(weights), np.int32)
    return scan(split, labels, np.arange(1, count + 1, dtype=np.int32))[1]


def _step(
    data: Points, weights: jax.Array, n: jax.Array, floor: Bandwidth, shares: jax.Array, kappa: Any
) -> tuple[Mixture, jax.Array, jax.Array]:
    """From each component's share of each row: the mixture, its likelihood and the next shares."""
    shares = shares * weights
    mass = shares.sum(axis=1)
    used = mass > 1e-12
    shares = shares / jnp.where(used, mass, 1)[:, None]
    x, z = (None if part is None else shares @ part for part in data)
    mu = None if x is None else direction_of(x, data.x[0])
    finest = None if x is None else finest_angle(Mixture(None, kappa=kappa))
    pair = pair_tile(data, Points(mu, z), finest)

    squares = [gap * gap for gap in pair.gaps] + ([] if x is None else [pair.chord2 / 2])
    least = [] if z is None else list(floor.g**2)
    least += [] if x is None else [(x.shape[1] - 1) * floor.h**2 / 2]
    spreads = jnp.stack([jnp.sum(shares * square, axis=1) for square in squares])
    spreads = jnp.maximum(spreads, jnp.stack(least)[:, None] + (8 * jnp.finfo(n.dtype).eps) ** 2)
    # Shrinking towards the geometric mean keeps a component from collapsing on a few rows,
    # and yet lets all be narrow together.
    typical = jnp.exp(jnp.log(spreads) @ mass)[:, None]
    spreads += (typical - spreads) * (_PRIOR_ROWS / (n * mass + _PRIOR_ROWS))
    kappa = None if x is None else refine_kappa(x.shape[1] - 1, kappa, spreads[-1])
    sigma = None if z is None else jnp.sqrt(spreads[: z.shape[1]].T)
    mixture = Mixture(jnp.where(used, mass, 0), mu, kappa, z, sigma)

    constant, *scales = jax.tree.map(lambda value: value[:, None], component_values(mixture))
    constant += jnp.where(used, jnp.log(jnp.where(used, mass, 1)), -jnp.inf)[:, None]
    logs = log_component(pair._replace(column=(constant, *scales)))
    top = lax.stop_gradient(functools.reduce(jnp.maximum, logs))
    densities = fast_exp(logs - top)
    total = jnp.ones_like(mass) @ densities
    return mixture, weights @ (top + jnp.log(total)), densities * (1 / total)


def fit_sizes(
    data: Points,
    weights: jax.Array,
    n: jax.Array,
    floor: Bandwidth,
    sizes: tuple[int, ...],
    iterations: int,
) -> Fit:
    """One fit for each size, stacked. ``floor`` bounds the components' widths from below.

    ``z`` should be standardised. Every loop has a static length, so reverse mode differentiates
    exactly what was computed.
    """
    most, dtype = max(sizes), weights.dtype
    labels = _partitions(*lax.stop_gradient((data, weights)), most)[np.array(sizes) - 1]
    step = functools.partial(_step, data, weights, n, floor)

    def fit(_: None, labels: jax.Array) -> tuple[None, Fit]:
        @jax.checkpoint
        def iterate(state: tuple, count: jax.Array) -> tuple[tuple, None]:
            old, shares = state

            def advance() -> tuple:
                mixture, likelihood, new_shares = step(shares, old.mixture.kappa)
                settled = (n * jnp.abs(likelihood - old.log_likelihood) < _SETTLED) & (count > 3)
                new = Fit(mixture, likelihood, settled)
                return jax.tree.map(
                    functools.partial(jnp.where, old.converged), old, new
                ), new_shares

            return if_needed(~old.converged, advance, lambda: state), None

        x, z = (None if a is None else jnp.zeros((most, a.shape[1]), dtype) for a in data)
        zeros = jnp.zeros(most, dtype)
        blank = Mixture(zeros, x, None if x is None else zeros, z, z)
        shares = (labels == np.arange(most, dtype=np.int32)[:, None]).astype(dtype)
        start = Fit(blank, zeros[0], jnp.array(False)), shares
        return None, scan(iterate, start, np.arange(iterations, dtype=np.int32))[0][0]

    return scan(jax.checkpoint(fit), None, labels)[1]


def count_parameters(mixture: Mixture) -> jax.Array:
    weights, mu, _, mean, _ = mixture
    each = 1 + (0 if mu is None else mu.shape[-1]) + (0 if mean is None else 2 * mean.shape[-1])
    return each * jnp.sum(weights > 0, axis=-1).astype(weights.dtype) - 1


def bic(fits: Fit, n: jax.Array) -> jax.Array:
    """The criterion; infinite for more than one component to every five rows."""
    crowded = jnp.sum(fits.mixture.weights > 0, axis=-1) > jnp.maximum(n / 5, 1) + 0.01
    score = count_parameters(fits.mixture) * jnp.log(n) - 2 * n * fits.log_likelihood
    return jnp.where(crowded, jnp.inf, score)
