"""The estimate as a NumPyro distribution. Needs the extra ``jdirlin[numpyro]``."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.constraints import Constraint, real_vector
from numpyro.distributions.transforms import Transform

from jdirlin._base.inputs import Inputs
from jdirlin._base.records import Bandwidth, Points
from jdirlin._densities.estimate import read_estimate
from jdirlin._densities.kde import kde_logpdf
from jdirlin._densities.sampling import kde_sample
from jdirlin._sums.kernels import DEFAULT_KERNEL, Kernel

__all__ = ["DirectionalLinearKDE"]

_RADIAL_SPREAD = 0.2  # Of the log length: NUTS has room to move, far from the funnel at 0.


class _Cylinder(Constraint):
    """A unit vector in the first ``size`` entries; the rest are at least ``lower``."""

    event_dim = 1

    def __init__(self, size: int, lower: Any) -> None:
        self.size, self.lower = size, lower

    def __call__(self, value: Any) -> Any:
        x, z = value[..., : self.size], value[..., self.size :]
        on_sphere = jnp.abs(jnp.linalg.norm(x, axis=-1) - 1) < 0.02 if self.size else True
        return on_sphere & jnp.all(z >= self.lower, axis=-1)

    def feasible_like(self, prototype: Any) -> Any:
        return _OntoCylinder(self)(jnp.ones_like(prototype))

    def eq(self, other: object, static: bool = False) -> Any:
        return (
            isinstance(other, _Cylinder) and self.size == other.size and self.lower is other.lower
        )

    def tree_flatten(self) -> tuple:
        return (self.lower,), (("lower",), {"size": self.size})


class _OntoCylinder(Transform):
    """Divides a free vector by its length, and keeps ``z`` above its bound by a softplus.

    No chart covers a sphere, so the length is an extra variable. Its log-normal density goes in
    with the Jacobian, and integrates to 1 whatever the direction.
    """

    def __init__(self, cylinder: _Cylinder) -> None:
        self.cylinder = cylinder

    @property
    def domain(self) -> Constraint:
        return real_vector

    @property
    def codomain(self) -> Constraint:
        return self.cylinder

    def _parts(self, value: Any) -> tuple:
        size, lower = self.cylinder.size, self.cylinder.lower
        bounded = lower != -jnp.inf
        return value[..., :size], value[..., size:], bounded, jnp.where(bounded, lower, 0)

    def __call__(self, x: Any) -> Any:
        vector, z, bounded, lower = self._parts(x)
        unit = vector / jnp.linalg.norm(vector, axis=-1, keepdims=True)
        return jnp.concatenate([unit, jnp.where(bounded, lower + jax.nn.softplus(z), z)], axis=-1)

    def _inverse(self, y: Any) -> Any:
        unit, z, bounded, lower = self._parts(y)
        room = jnp.where(bounded, z - lower, 1)
        free = jnp.where(bounded, room + jnp.log(-jnp.expm1(-room)), z)
        return jnp.concatenate([unit, free], axis=-1)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        vector, z, bounded, _ = self._parts(x)
        total = jnp.sum(jnp.where(bounded, jax.nn.log_sigmoid(z), 0), axis=-1)
        if self.cylinder.size:
            log_length = jnp.log(jnp.linalg.norm(vector, axis=-1))
            total += norm.logpdf(log_length, 0, _RADIAL_SPREAD) - self.cylinder.size * log_length
        return total

    def eq(self, other: object, static: bool = False) -> Any:
        return isinstance(other, _OntoCylinder) and self.cylinder.eq(other.cylinder, static)

    def tree_flatten(self) -> tuple:
        return (self.cylinder,), (("cylinder",), {})


biject_to.register(_Cylinder, _OntoCylinder)


class DirectionalLinearKDE(Distribution):
    """:func:`jdirlin.kde_pdf`, whose arguments it shares, as a prior or a likelihood.

    A value is one vector: the ``q + 1`` entries of ``x``, then the ``p`` of ``z``. The data,
    the bandwidth and the weights may be latent variables. The batch shape is empty.

    Example:
        >>> from jdirlin.numpyro import DirectionalLinearKDE
        >>> data = jd.Points(x=jd.from_compass([10, 80]), z=[3.0, 5.0])
        >>> DirectionalLinearKDE(data, jd.Bandwidth(0.3, 1.0)).event_shape
        (3,)
    """

    pytree_data_fields = ("data", "bandwidth", "weights", "lower")
    pytree_aux_fields = ("kernel", "axial")

    def __init__(
        self,
        data: Points,
        bandwidth: Bandwidth,
        *,
        weights: Any = None,
        kernel: Kernel = DEFAULT_KERNEL,
        lower: Any = None,
        axial: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        read = Inputs(data, bandwidth, weights)
        estimate = read_estimate(read, data, bandwidth, weights, kernel, lower, axial)
        self.data, self.weights, self.bandwidth, self.kernel, self.lower = estimate[:5]
        self.axial = axial
        size = sum(part.shape[-1] for part in jax.tree.leaves(self.data))
        super().__init__(event_shape=(size,), validate_args=validate_args)

    @property
    def support(self) -> _Cylinder:
        size = 0 if self.data.x is None else self.data.x.shape[-1]
        return _Cylinder(size, -math.inf if self.lower is None else self.lower)

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("weights", "kernel", "lower", "axial")}

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        draws = kde_sample(
            key, math.prod(sample_shape), self.data, self.bandwidth, **self._options()
        )
        return jnp.concatenate(jax.tree.leaves(draws), axis=1).reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        value, size = value if hasattr(value, "shape") else jnp.asarray(value), self.support.size
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value must have shape (..., {self.event_shape[0]}), x then z; got {value.shape}"
            )
        at = Points(
            value[..., :size] if size else None, None if self.data.z is None else value[..., size:]
        )
        return kde_logpdf(at, self.data, self.bandwidth, **self._options())
