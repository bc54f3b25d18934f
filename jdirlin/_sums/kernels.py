"""The directional kernel L and the linear kernel K, and their constants."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from jdirlin._base.inputs import POSITIVE, Inputs, require_choice, require_integer
from jdirlin._base.staging import compiled
from jdirlin._base.vmf import LOG_2PI, log_area, log_peak
from jdirlin._sums.panels import find_edges, gauss_rule, log_moment, on_host

_DIRECTIONAL = {"vmf": lambda r: jnp.exp(-r), "epanechnikov": lambda r: jnp.maximum(1 - r, 0)}
_LINEAR = {
    "normal": lambda t: jnp.exp(-t * t / 2),
    "epanechnikov": lambda t: jnp.maximum(1 - t * t, 0),
}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Kernel:
    """The kernel ``L((1 - x'y) / h**2) K((z - w) / g)``. Static under ``jit``.

    A function of your own acts on each element of an array, is piecewise smooth and not negative,
    and closes over no traced value. Its support and its normalising constant are found for you.

    Attributes:
        directional: ``"vmf"`` for ``exp(-r)``, ``"epanechnikov"`` for ``max(1 - r, 0)``, or a
            function ``L(r)`` of ``r >= 0``.
        linear: ``"normal"``, ``"epanechnikov"`` for ``max(1 - t**2, 0)``, or an even ``K(t)``.

    Example:
        >>> triangle = jd.Kernel(linear=lambda t: jnp.maximum(1 - jnp.abs(t), 0))
        >>> at, data = jd.Points(z=0.5), jd.Points(z=[0.0])
        >>> print(f"{jd.kde_pdf(at, data, jd.Bandwidth(g=1.0), kernel=triangle):.3f}")
        0.500
    """

    directional: str | Callable = "vmf"
    linear: str | Callable = "normal"

    def __post_init__(self) -> None:
        for name, built_in in (("directional", _DIRECTIONAL), ("linear", _LINEAR)):
            if not callable(getattr(self, name)):
                require_choice(f"kernel.{name}, if no function,", getattr(self, name), built_in)


DEFAULT_KERNEL = Kernel()


def read_kernel(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise ValueError(f"kernel must be a Kernel(directional=..., linear=...); got {kernel!r}")
    return kernel


def require_default_kernel(kernel: Any, what: str) -> None:
    if read_kernel(kernel) != DEFAULT_KERNEL:
        raise ValueError(
            f"{what} holds only for the von Mises-Fisher and normal kernels; for another kernel "
            'use amise or lcv, or select with "rot", "ami" or "lcv"'
        )


def _function(choice: Any, built_in: dict) -> Callable:
    return choice if callable(choice) else built_in[choice]


def _safe_log(value: jax.Array) -> jax.Array:
    inside = value > jnp.finfo(value.dtype).tiny ** 0.9  # Whose reciprocal, in a gradient, fits.
    return jnp.where(inside, jnp.log(jnp.where(inside, value, 1)), -jnp.inf)


def log_directional(kernel: Kernel, r: jax.Array) -> jax.Array:
    """``log L(r)``."""
    if kernel.directional == "vmf":
        return -r
    return _safe_log(_function(kernel.directional, _DIRECTIONAL)(r).astype(r.dtype))


def log_linear(kernel: Kernel, t: jax.Array) -> jax.Array:
    """``log K(t)``, before normalisation."""
    if kernel.linear == "normal":
        return -t * t / 2
    return _safe_log(_function(kernel.linear, _LINEAR)(t).astype(t.dtype))


class DirectionalMoments(NamedTuple):
    log_lambda: float
    b: float
    log_d: float


class LinearMoments(NamedTuple):
    log_mass: float
    mu2: float
    roughness: float


@functools.lru_cache(maxsize=64)
def _radial_panels(choice: Any, q: int) -> tuple[Callable, np.ndarray]:
    """L as a function of ``sqrt(r)``, in which the sphere's measure has no singularity."""
    profile = on_host("kernel.directional", _function(choice, _DIRECTIONAL))

    def radial(root: np.ndarray) -> np.ndarray:
        return profile(root * root)

    return radial, find_edges("kernel.directional", radial, q - 1)


@functools.lru_cache(maxsize=64)
def linear_panels(choice: Any) -> tuple[Callable, np.ndarray]:
    profile = on_host("kernel.linear", _function(choice, _LINEAR))
    edges = find_edges("kernel.linear", profile, 0)
    t = gauss_rule(edges)[0]
    if not np.allclose(profile(t), profile(-t), rtol=1e-6, atol=1e-12):
        raise ValueError("kernel.linear must be even: K(-t) = K(t)")
    return profile, edges


@functools.lru_cache(maxsize=64)
def directional_moments(kernel: Kernel, q: int) -> DirectionalMoments:
    if kernel.directional == "vmf":
        return DirectionalMoments(q / 2 * LOG_2PI, q / 2, -q / 2 * math.log(2))
    panels = _radial_panels(kernel.directional, q)
    mass = log_moment(*panels, q - 1)
    return DirectionalMoments(
        q / 2 * math.log(2) + log_area(q - 1) + mass,
        math.exp(log_moment(*panels, q + 1) - mass) if mass < math.inf else math.inf,
        log_moment(*panels, q - 1, 2) - mass,
    )


@functools.lru_cache(maxsize=64)
def linear_moments(kernel: Kernel) -> LinearMoments:
    if kernel.linear == "normal":
        return LinearMoments(LOG_2PI / 2, 1.0, 1 / (2 * math.sqrt(math.pi)))
    panels = linear_panels(kernel.linear)
    half = log_moment(*panels, 0)
    if half == math.inf:
        raise ValueError("kernel.linear must have a finite integral")
    return LinearMoments(
        half + math.log(2),
        math.exp(log_moment(*panels, 2) - half),
        math.exp(log_moment(*panels, 0, 2) - 2 * half) / 2,
    )


def angle_edges(kernel: Kernel, q: int, h: jax.Array) -> jax.Array:
    """Angles from the kernel's centre between which its density is smooth and well resolved."""
    sine = _radial_panels(kernel.directional, q)[1].astype(h.dtype) * (h / math.sqrt(2))
    own = jnp.where(sine < 1, 2 * jnp.arcsin(jnp.where(sine < 1, sine, 0)), np.pi)
    even = np.linspace(0, np.pi, 5 + 2 * math.isqrt(q), dtype=h.dtype)
    return jnp.sort(jnp.concatenate([own, even]))


def log_angle_density(kernel: Kernel, q: int, h: jax.Array, angle: jax.Array) -> jax.Array:
    """The log density of the angle from the kernel's centre, before normalisation."""
    profile = log_directional(kernel, 2 * (jnp.sin(angle / 2) / h) ** 2)
    return profile if q == 1 else profile + (q - 1) * _safe_log(jnp.sin(angle))


def log_normaliser(kernel: Kernel, q: int, h: jax.Array) -> jax.Array:
    """``log c_h``."""
    if kernel.directional == "vmf":
        return log_peak(q, h**-2)
    angle, weights = gauss_rule(angle_edges(kernel, q, h))
    return -log_area(q - 1) - logsumexp(log_angle_density(kernel, q, h, angle) + _safe_log(weights))


@compiled("kernel", "q")
def _normalisers(kernel: Kernel, q: int, h: jax.Array) -> jax.Array:
    return jnp.exp(jnp.vectorize(functools.partial(log_normaliser, kernel, q))(h))


def kernel_normaliser(kernel: Kernel, q: int, h: Any) -> jax.Array:
    """The constant ``c_h`` that makes ``L((1 - x'y) / h**2)`` a density on the q-sphere.

    ``h`` may have any shape; ``kernel`` and ``q`` are static.

    Example:
        >>> print(f"{jd.kernel_normaliser(jd.Kernel('epanechnikov'), 1, 0.15):.4f}")
        3.5315
    """
    q = require_integer("q", q, 1)
    return _normalisers(read_kernel(kernel), q, Inputs(h).array("h", h, POSITIVE))


class KernelConstants(NamedTuple):
    """The constants of the asymptotic theory, with ``M = int L(r) r**(q/2 - 1) dr``.

    Attributes:
        lambda_: ``2**(q/2 - 1) M`` times the area of the (q - 1)-sphere.
        b: ``int L(r) r**(q/2) dr / M``.
        d: ``int L(r)**2 r**(q/2 - 1) dr / M``.
        mu2: ``int t**2 K(t) dt``.
        roughness: ``R(K) = int K(t)**2 dt``.
    """

    lambda_: float
    b: float
    d: float
    mu2: float
    roughness: float


def kernel_constants(kernel: Kernel, q: int = 1) -> KernelConstants:
    """A kernel's :class:`KernelConstants` on the q-sphere, as Python floats.

    Both arguments are static. A constant whose integral diverges is infinite.

    Example:
        >>> constants = jd.kernel_constants(jd.Kernel("epanechnikov", "epanechnikov"), q=1)
        >>> print(f"{constants.b:.9f} {constants.roughness:.9f}")
        0.200000000 0.600000000
    """
    log_lambda, b, log_d = directional_moments(read_kernel(kernel), require_integer("q", q, 1))
    with np.errstate(over="ignore"):
        lambda_, d = np.exp([log_lambda, log_d]).tolist()
    return KernelConstants(lambda_, b, d, *linear_moments(kernel)[1:])
