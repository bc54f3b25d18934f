"""The table of separations from one pass over the data, for q <= 2.

The sample is spread on a grid. Its power spectrum, in Fourier modes or spherical harmonics, is
the transform of the table. An axis of the grid may be shorter than the data: it then wraps around,
which is harmless while few rows lie beyond it, and :func:`is_resolved` checks that.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jdirlin._base.devices import over_devices
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import scan
from jdirlin._sums.interpolation import Axis, spread
from jdirlin._sums.separations import NODES, Separations

_SIZE = 2 * (NODES - 1)
_RINGS, _DEGREES, _LEVELS = 192, 97, 192  # The sphere's grid, and the levels of z beside it
_ORDER = 6
_PER_WIDTH = 2.5  # Nodes in the narrowest bandwidth
_STRAYS = 0.01  # The share of the weight that may wrap around


def _on_sphere(data: Points) -> bool:
    return data.x is not None and data.x.shape[1] == 3


def _flat_axes(data: Points, weights: jax.Array, finest: Bandwidth, axis_name: Any) -> list:
    """For the circle and the line: the coordinate about its centre, the spacing and the size."""
    axes = []
    if data.x is not None and not _on_sphere(data):
        mean = jax.lax.stop_gradient(over_devices(weights @ data.x, axis_name)) + np.array(
            [1e-6, 0], weights.dtype
        )
        angle = jnp.arctan2(data.x @ jnp.stack([-mean[1], mean[0]]), data.x @ mean)
        axes.append((angle, jnp.minimum(2 * np.pi / _SIZE, finest.h / _PER_WIDTH), _SIZE))
    if data.z is not None:
        axes.append(
            (data.z[:, 0], finest.g[0] / _PER_WIDTH, _LEVELS if _on_sphere(data) else _SIZE)
        )
    return axes


def is_resolved(data: Points, weights: jax.Array, finest: Bandwidth, axis_name: Any) -> jax.Array:
    """Whether the grid can hold these data at this bandwidth. ``z`` is centred."""
    outside = jnp.zeros(len(weights), bool)
    for coordinate, spacing, size in _flat_axes(data, weights, finest, axis_name):
        outside |= jnp.abs(coordinate) > spacing * size / 2
    resolved = over_devices(jnp.sum(weights * outside), axis_name) < _STRAYS
    return resolved & (finest.h > _PER_WIDTH * np.pi / _RINGS) if _on_sphere(data) else resolved


def _folded(lags: jax.Array, axis: int) -> jax.Array:
    """Merge each lag with its negative, the masses being even; pad to the table's size."""
    half = lags.shape[axis] // 2
    twice = np.r_[1, np.full(half - 1, 2), 1].astype(lags.dtype)
    merged = jnp.moveaxis(lags, axis, -1)[..., : half + 1] * twice
    merged = jnp.pad(merged, [(0, 0)] * (lags.ndim - 1) + [(0, NODES - half - 1)])
    return jnp.moveaxis(merged, -1, axis)


def _polar_angles(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    a = jnp.where(x[:, 0] ** 2 + x[:, 1] ** 2 < 1e-20, 1e-10, x[:, 0])  # Step off the poles.
    return jnp.arctan2(jnp.sqrt(a * a + x[:, 1] ** 2), x[:, 2]), jnp.arctan2(x[:, 1], a)


def _associated_legendre(dtype: np.dtype) -> jax.Array:
    """``sqrt((l - m)! / (l + m)!) P_l^m`` on the rings, shape ``(l, m, rings)``."""
    polar, m = np.linspace(0, np.pi, _RINGS + 1), np.arange(_DEGREES)
    start = np.cumprod(np.sqrt(np.r_[1, 1 - 0.5 / m[1:]]))[:, None] * np.sin(polar) ** m[:, None]
    roots = np.sqrt(np.maximum(m[:, None] ** 2 - m**2, 0))  # sqrt(l**2 - m**2)
    inverse = np.divide(1, roots, out=np.zeros_like(roots), where=roots > 0)
    tables = (2 * m[:, None] - 1) * inverse, np.roll(roots, 1, axis=0) * inverse, np.eye(_DEGREES)
    cos, start = np.cos(polar).astype(dtype), start.astype(dtype)

    def up(last_two: tuple, row: tuple) -> tuple[tuple, jax.Array]:
        new = row[0] * cos * last_two[0] - row[1] * last_two[1] + row[2] * start
        return (new, last_two[0]), new

    zero = jnp.zeros(start.shape, dtype)
    return scan(up, (zero, zero), tuple(table[..., None].astype(dtype) for table in tables))[1]


@functools.cache
def _degrees_to_nodes() -> tuple[np.ndarray, np.ndarray]:
    """Squared chords at Gauss's nodes, after one at 0, and the map from power to their masses."""
    t, weights = (a[::-1] for a in legendre.leggauss(NODES - 1))
    matrix = weights[:, None] * legendre.legvander(t, _DEGREES - 1) * (np.arange(_DEGREES) + 0.5)
    return np.r_[0, 2 * (1 - t)], np.pad(matrix, ((1, 0), (0, 0)))


def _sphere_masses(grid: jax.Array) -> jax.Array:
    """From a grid over (ring, longitude, z) to masses over (node, lag in z)."""
    modes = jnp.fft.fft(jnp.fft.rfft(grid, axis=1)[:, :_DEGREES], axis=2)
    harmonics = _associated_legendre(grid.dtype)
    power = sum(jnp.einsum("lmr,rmw->lmw", harmonics, a) ** 2 for a in (modes.real, modes.imag))
    # An order -m has the power of m at the opposite frequency, and only the even part counts.
    both_signs = np.r_[1, np.full(_DEGREES - 1, 2)].astype(grid.dtype)
    lags = jnp.fft.ifft(jnp.einsum("m,lmw->lw", both_signs, power)).real
    return _degrees_to_nodes()[1].astype(grid.dtype) @ lags


def tabulate_spectrum(
    data: Points, weights: jax.Array, finest: Bandwidth, axis_name: Any = None
) -> Separations:
    """The table of all pairs, each row with itself too."""
    flat = _flat_axes(data, weights, finest, axis_name)
    positions = [coordinate / spacing for coordinate, spacing, _ in flat]
    axes = [Axis(size, periodic=True) for *_, size in flat]
    lags = [spacing * np.arange(NODES, dtype=weights.dtype) for _, spacing, _ in flat]
    if _on_sphere(data):
        positions = [angle * (_RINGS / np.pi) for angle in _polar_angles(data.x)] + positions
        axes = [Axis(_RINGS + 1, periodic=False), Axis(2 * _RINGS, periodic=True), *axes]
    grid = over_devices(spread(positions, weights, axes, _ORDER), axis_name)
    if _on_sphere(data):
        chord2: Any = jnp.asarray(_degrees_to_nodes()[0], weights.dtype)
        mass = _folded(_sphere_masses(grid), 1) if flat else _sphere_masses(grid[..., None])[:, 0]
    else:
        chord2 = None if data.x is None else (2 * jnp.sin(lags[0] / 2)) ** 2
        modes = jnp.fft.rfftn(grid)
        mass = jnp.fft.irfftn(modes.real**2 + modes.imag**2)
        if mass.ndim == 2:  # Even in both lags together, but not in each alone.
            mass = (mass + jnp.roll(mass[::-1], 1, axis=0)) / 2
        mass = functools.reduce(_folded, range(mass.ndim), mass)
    return Separations(chord2, None if data.z is None else lags[-1], mass)
