"""The directional kernel L and the linear kernel K, and their constants."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jdirlin._base.inputs import require_choice, require_integer
from jdirlin._base.types import Array, ArrayLike, static_record
from jdirlin._special.panels import find_edges, gauss_rule, log_moment, on_host
from jdirlin._special.vmf import LOG_2PI, log_area

Profile: TypeAlias = str | Callable  # A name from the tables below, or the user's function

_DIRECTIONAL = {"vmf": lambda r: jnp.exp(-r), "epanechnikov": lambda r: jnp.maximum(1 - r, 0)}
_LINEAR = {
    "normal": lambda t: jnp.exp(-t * t / 2),
    "epanechnikov": lambda t: jnp.maximum(1 - t * t, 0),
}


@static_record
class Kernel:
    r"""The kernel :math:`L((1 - x^\top y) / h^2) \, K((z - w) / g)`. Static under ``jit``.

    A function of your own acts on each element of an array, is piecewise smooth and not negative,
    and closes over no traced value. Its support and its normalising constant are found for you.

    Attributes:
        directional: ``"vmf"`` for ``exp(-r)``, ``"epanechnikov"`` for ``max(1 - r, 0)``, or a
            function ``L(r)`` of ``r >= 0``.
        linear: ``"normal"``, ``"epanechnikov"`` for :math:`\max(1 - t^2, 0)`, or an even ``K(t)``.

    Example:
        >>> triangle = jd.Kernel(linear=lambda t: jnp.maximum(1 - jnp.abs(t), 0))
        >>> at, data = jd.Points(z=0.5), jd.Points(z=[0.0])
        >>> print(f"{jd.kde_pdf(at, data, jd.Bandwidth(g=1.0), kernel=triangle):.3f}")
        0.500
    """

    directional: Profile = "vmf"
    linear: Profile = "normal"

    def __post_init__(self) -> None:
        for name, built_in in (("directional", _DIRECTIONAL), ("linear", _LINEAR)):
            if not callable(getattr(self, name)):
                require_choice(f"kernel.{name}, if no function,", getattr(self, name), built_in)

    def __call__(self, r: ArrayLike, t: ArrayLike) -> Array:
        """``L(r) K(t)``, before normalisation."""
        # Being callable also lets a kernel be a default for scikit-learn.
        angular = _function(self.directional, _DIRECTIONAL)(jnp.asarray(r))
        return angular * _function(self.linear, _LINEAR)(jnp.asarray(t))


DEFAULT_KERNEL = Kernel()


def read_kernel(kernel: object) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise ValueError(f"kernel must be a Kernel(directional=..., linear=...); got {kernel!r}")
    return kernel


def require_default_kernel(kernel: object, what: str) -> None:
    if read_kernel(kernel) != DEFAULT_KERNEL:
        raise ValueError(
            f"{what} holds only for the von Mises-Fisher and normal kernels. For other kernels "
            'there are the densities, amise and lcv, and the selectors "rot", "ami" and "lcv"'
        )


def _function(profile: Profile, built_in: dict) -> Callable:
    return profile if callable(profile) else built_in[profile]


def safe_log(value: Array) -> Array:
    """``-inf`` for any value so small that its reciprocal, in a gradient, might not fit."""
    inside = value > jnp.finfo(value.dtype).tiny ** 0.9
    return jnp.where(inside, jnp.log(jnp.where(inside, value, 1)), -jnp.inf)


def log_directional(profile: Profile, r: Array) -> Array:
    """``log L(r)``."""
    if profile == "vmf":
        return -r
    return safe_log(_function(profile, _DIRECTIONAL)(r).astype(r.dtype))


def log_linear(profile: Profile, t: Array) -> Array:
    """``log K(t)``, before normalisation."""
    return safe_log(_function(profile, _LINEAR)(t).astype(t.dtype))


class Panels(NamedTuple):
    """A profile on the host, and the edges of the panels on which it is smooth."""

    function: Callable[[np.ndarray], np.ndarray]
    edges: np.ndarray

    def log_moment(self, power: int, exponent: int = 1) -> float:
        return log_moment(self.function, self.edges, power, exponent)


@functools.lru_cache(maxsize=64)
def radial_panels(profile: Profile, q: int) -> Panels:
    """L as a function of ``sqrt(r)``, in which the sphere's measure has no singularity."""
    function = on_host("kernel.directional", _function(profile, _DIRECTIONAL))

    def radial(root: np.ndarray) -> np.ndarray:
        return function(root * root)

    return Panels(radial, find_edges("kernel.directional", radial, q - 1))


@functools.lru_cache(maxsize=64)
def linear_panels(profile: Profile) -> Panels:
    """K for ``t >= 0``."""
    function = on_host("kernel.linear", _function(profile, _LINEAR))
    edges = find_edges("kernel.linear", function, 0)
    t = np.asarray(gauss_rule(edges)[0])
    if not np.allclose(function(t), function(-t), rtol=1e-6, atol=1e-12):
        raise ValueError("kernel.linear must be even: K(-t) = K(t)")
    return Panels(function, edges)


class KernelMoments(NamedTuple):
    """What the asymptotic theory needs of one factor's kernel, for the width ``w``."""

    bias: float  # The bias is this times w**2 times the Laplacian over the dimension.
    log_mass: float  # As w vanishes, the profile's integral tends to mass times w**dimension,
    log_square: float  # and that of its square to this share of the former.

    @property
    def log_variance(self) -> float:
        """The variance is this times the density over ``n w**dimension``."""
        return self.log_square - self.log_mass


@functools.lru_cache(maxsize=64)
def directional_moments(profile: Profile, q: int) -> KernelMoments:
    """The paper's ``b``, ``log lambda`` and ``log d``."""
    if profile == "vmf":
        return KernelMoments(q / 2, q / 2 * LOG_2PI, -q / 2 * math.log(2))
    panels = radial_panels(profile, q)
    mass = panels.log_moment(q - 1)
    return KernelMoments(
        bias=math.exp(panels.log_moment(q + 1) - mass) if mass < math.inf else math.inf,
        log_mass=q / 2 * math.log(2) + log_area(q - 1) + mass,
        log_square=panels.log_moment(q - 1, 2) - mass,
    )


@functools.lru_cache(maxsize=64)
def linear_moments(profile: Profile) -> KernelMoments:
    """The bias is the paper's ``mu_2 / 2``, and the variance its ``R(K)``."""
    if profile == "normal":
        return KernelMoments(0.5, LOG_2PI / 2, -math.log(2) / 2)
    panels = linear_panels(profile)
    half = panels.log_moment(0)
    if half == math.inf:
        raise ValueError("kernel.linear must have a finite integral")
    return KernelMoments(
        bias=math.exp(panels.log_moment(2) - half) / 2,
        log_mass=half + math.log(2),
        log_square=panels.log_moment(0, 2) - half,
    )


class KernelConstants(NamedTuple):
    r"""The constants of the asymptotic theory, with :math:`M = \int L(r) r^{q/2 - 1} dr`.

    Attributes:
        lambda_: ``2**(q/2 - 1) M`` times the area of the (q - 1)-sphere.
        b: :math:`\int L(r) r^{q/2} dr / M`.
        d: :math:`\int L(r)^2 r^{q/2 - 1} dr / M`.
        mu2: :math:`\int t^2 K(t) dt`.
        roughness: :math:`R(K) = \int K(t)^2 dt`.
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
    angular = directional_moments(read_kernel(kernel).directional, require_integer("q", q, 1))
    linear = linear_moments(kernel.linear)
    with np.errstate(over="ignore"):
        logs = [angular.log_mass, angular.log_square, linear.log_variance]
        lambda_, d, roughness = np.exp(logs).tolist()
    return KernelConstants(lambda_, angular.bias, d, 2 * linear.bias, roughness)
