"""The modes of an estimate, by mean shift with Newton steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdirlin._base.inputs import Inputs, has_columns, like_input, require_integer
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled, scan, while_loop
from jdirlin._densities.estimate import Estimate, log_kernel_constant, read_estimate, with_images
from jdirlin._inference.shares import TILE, squared_length
from jdirlin._sums.exponential import fast_exp

_MOST_STEPS = 1000
_SAME_MODE = 0.05  # In bandwidths


class Modes(NamedTuple):
    """Local maxima, highest first, in arrays of a fixed length.

    Attributes:
        points: The modes; NaN in the slots left over.
        density: The estimate at each; 0 in the slots left over.
        found: Whether each slot holds a mode.
        converged: Whether every climb came to rest. If not, a mode may be missing.
    """

    points: Points
    density: jax.Array
    found: jax.Array
    converged: jax.Array


class _Surface(NamedTuple):
    """An estimate with a point's ``x`` and ``z`` joined in one vector."""

    centres: jax.Array  # (coordinates, n), mirror images included
    weights: jax.Array
    widths: jax.Array  # The bandwidth of each coordinate
    angular: jax.Array  # 1 for the coordinates of x, 0 for those of z


def _joined(points: Points) -> jax.Array:
    return jnp.concatenate(jax.tree.leaves(points), axis=-1)


def _on_sphere(y: jax.Array, surface: _Surface) -> jax.Array:
    square = jnp.sum((y * surface.angular) ** 2) + 1 - surface.angular[0]
    return jnp.where(surface.angular > 0, y * lax.rsqrt(square), y)


def _look(y: jax.Array, surface: _Surface) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The log height, and each centre's share of it and offset in bandwidths."""
    offsets = (surface.centres - y[:, None]) / surface.widths[:, None]
    # A climb starts on an observation and goes up, so these terms cannot all underflow.
    terms = surface.weights * fast_exp(-squared_length(offsets) / 2)
    return jnp.log(terms.sum()), terms / terms.sum(), offsets


class _Climb(NamedTuple):
    trial: jax.Array
    fallback: jax.Array  # The mean shift from the last good point, which cannot descend
    height: jax.Array
    least_bend: jax.Array  # Of minus the log density: negative at a saddle
    done: jax.Array
    steps: Any


def _climb(start: jax.Array, active: jax.Array, surface: _Surface) -> _Climb:
    eps, identity = jnp.finfo(start.dtype).eps, np.eye(len(start), dtype=start.dtype)
    widths, angular = surface.widths, surface.angular

    def step(state: _Climb) -> _Climb:
        y = state.trial
        height, each, offsets = _look(y, surface)
        shift, normal = offsets @ each, y * angular
        spread = (offsets * each) @ offsets.T - jnp.outer(shift, shift)
        tangent = identity - jnp.outer(normal, normal)
        sphere = widths[0] * (normal @ shift) * angular * tangent
        bends, axes = jnp.linalg.eigh(identity - tangent @ spread @ tangent + sphere)
        slope = tangent @ shift
        steepness = jnp.linalg.norm(slope)
        # The damping keeps a step uphill and within half a bandwidth, and vanishes at a mode.
        move = axes @ (slope @ axes / (jnp.abs(bends) + 2 * steepness + eps))
        rounding = 4 * eps * jnp.linalg.norm(y / widths)
        done = ~(jnp.linalg.norm(move) > eps**0.5 + rounding) | (steepness < 8 * eps)
        move = jnp.where(steepness < 8 * eps, 0, move)
        ahead = (_on_sphere(y + widths * by, surface) for by in (move, shift))
        good = _Climb(*ahead, height, bends[0], done, state.steps + 1)  # type: ignore[call-arg]
        back = state._replace(trial=state.fallback, height=height - jnp.inf, steps=good.steps)
        descended = height < state.height - 16 * eps * (1 + jnp.abs(height))
        return jax.tree.map(lambda a, b: jnp.where(descended, a, b), back, good)

    def is_close(state: _Climb) -> jax.Array:
        # In d dimensions a mode has an observation within sqrt(d) bandwidths, and that has a start
        # within one more. A climb that goes farther leaves its mode to a nearer start.
        return jnp.linalg.norm((state.trial - start) / widths) < len(start) ** 0.5 + 1.5

    lowest = jnp.full((), -jnp.inf, start.dtype)
    state = _Climb(start, start, lowest, lowest, ~active, 0)
    state = while_loop(lambda s: ~s.done & is_close(s) & (s.steps < _MOST_STEPS), step, state)
    left = ~is_close(state) & ~state.done
    return state._replace(height=jnp.where(left, lowest, state.height), done=state.done | left)


def _thin(scores: jax.Array, points: jax.Array, near: Callable, count: int) -> tuple:
    """Take the best point and strike out those ``near`` it, ``count`` times over."""

    def take(left: jax.Array, _: None) -> tuple[jax.Array, tuple]:
        best = jnp.argmax(left)
        left_over = jnp.where(near(points, points[best]), -jnp.inf, left).at[best].set(-jnp.inf)
        return left_over, (points[best], left[best])

    return scan(take, scores, length=count)


def _search(surface: _Surface, estimate: Estimate, count: int) -> tuple:
    """Climb from observations until every other lies within a bandwidth of one of them."""
    data, size = _joined(estimate.data), len(surface.widths)
    batch = max(1, min(16, len(data), 4 * TILE // (size * max(size, len(surface.weights)))))
    units = jnp.where(surface.angular > 0, jnp.minimum(surface.widths, 0.5), surface.widths)

    def within(radius: float) -> Callable:
        def near(points: jax.Array, y: jax.Array) -> jax.Array:
            twins = [y, y * (1 - 2 * surface.angular)][: 1 + estimate.axial.on]
            squares = [jnp.sum(((points - twin) / units) ** 2, axis=1) for twin in twins]
            return jnp.minimum(squares[0], squares[-1]) < radius**2

        return near

    def next_batch(state: tuple) -> tuple:
        waiting, modes, heights, converged = state
        waiting, (starts, scores) = _thin(waiting, data, within(1), batch)
        climbs = jax.vmap(_climb, (0, 0, None))(starts, scores > -jnp.inf, surface)
        tops = climbs.trial
        if estimate.lower is not None:
            floor = jnp.pad(
                estimate.lower, (size - len(estimate.lower), 0), constant_values=-np.inf
            )
            tops = jnp.where(tops < floor, 2 * floor - tops, tops)
        is_mode = climbs.done & (climbs.least_bend > -64 * jnp.finfo(data.dtype).eps)
        heights = jnp.append(heights, jnp.where(is_mode, climbs.height, -jnp.inf))
        best = _thin(heights, jnp.concatenate([modes, tops]), within(_SAME_MODE), count)[1]
        return waiting, *best, converged & climbs.done.all()

    valid = ~jnp.isnan(sum(jnp.sum(leaf) for leaf in surface))
    waiting = jnp.where(valid & (estimate.weights > 0), estimate.weights, -jnp.inf)
    state = waiting, jnp.tile(data[0], (count, 1)), jnp.full(count, -jnp.inf, data.dtype), valid
    return while_loop(lambda state: state[0].max() > -jnp.inf, next_batch, state)[1:]


def _with_derivatives(mode: jax.Array, surface: _Surface) -> tuple[jax.Array, jax.Array]:
    """A mode, differentiable as a fixed point of the mean shift, and its log height."""

    def residual(y: jax.Array) -> jax.Array:
        _, each, offsets = _look(y, surface)
        return _on_sphere(y + surface.widths * (offsets @ each), surface) - y

    def solve_linear(line: Callable, y: jax.Array) -> jax.Array:
        return jnp.linalg.solve(jax.jacfwd(line)(y), y)

    mode = lax.custom_root(residual, mode, lambda _, y: y, solve_linear)
    return mode, _look(mode, surface)[0]


@compiled("count")
def _modes(estimate: Estimate, count: int) -> Modes:
    (data, weights), (h, g) = with_images(estimate), estimate.bandwidth
    size = 0 if h is None else data.x.shape[1]
    widths = _joined(Points(None if h is None else jnp.full(size, h), g))
    angular = (jnp.arange(len(widths)) < size).astype(widths.dtype)
    surface = _Surface(_joined(data).T, weights, widths, angular)
    modes, heights, converged = _search(*lax.stop_gradient((surface, estimate)), count)
    found = heights > -jnp.inf
    modes = jnp.where(found[:, None], modes, modes[0])  # Keeps the spare slots' slopes finite
    modes, heights = lax.map(jax.checkpoint(lambda y: _with_derivatives(y, surface)), modes)
    modes = jnp.where(found[:, None], modes, jnp.nan)
    points = Points(None if h is None else modes[:, :size], None if g is None else modes[:, size:])
    density = jnp.exp(heights + log_kernel_constant(estimate.kernel, data, estimate.bandwidth))
    return Modes(points, jnp.where(found, density, 0), found, converged)


def kde_modes(
    data: Points,
    bandwidth: Bandwidth,
    *,
    count: int = 10,
    weights: Any = None,
    lower: Any = None,
    axial: bool = False,
) -> Modes:
    """The highest local maxima of :func:`kde_pdf`, whose arguments it shares.

    A mode is a fixed point of the mean shift ``(x, z) -> (sum s_i X_i / |sum s_i X_i|, sum s_i
    Z_i)``, where ``s_i`` is the i-th kernel's share of the density; its derivatives are implicit.
    The climbs start within a bandwidth of every observation, so a shallow mode with a narrower
    basin can be missed. With ``axial``, ``x`` stands for ``-x`` too.

    Args:
        count: How many modes to return at most: the length of the result's arrays. Static.

    Example:
        >>> modes = jd.kde_modes(jd.Points(x=jd.from_compass([80, 100, 270])), jd.Bandwidth(h=0.3))
        >>> print(jd.to_compass(modes.points.x[modes.found]).round())
        [ 90. 270.]
    """
    read = Inputs(data, bandwidth, weights)
    estimate = read_estimate(read, data, bandwidth, weights, lower=lower, axial=axial)
    modes = _modes(estimate, require_integer("count", count, 1))
    x, z = modes.points
    return modes._replace(points=Points(x, like_input(z, has_columns(data.z))))
