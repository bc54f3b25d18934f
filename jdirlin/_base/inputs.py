"""Turns what users pass into checked arrays of one dtype and one layout.

Inside the library ``x`` is ``(n, q + 1)``, ``z`` is ``(n, p)``, ``g`` is ``(p,)``, a mixture's
``mean`` and ``sigma`` are ``(m, p)``, and weights sum to 1. A bad concrete value raises; a bad
traced value becomes NaN.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdirlin._base.records import Bandwidth, Mixture, Points
from jdirlin._base.staging import is_plain_call, is_traced

_UNIT_TOLERANCE = 0.02


class Rule(NamedTuple):
    """What values must satisfy, as a test on NumPy or JAX arrays and in words."""

    holds: Callable[[Any], Any]
    demand: str


FINITE = Rule(lambda a: abs(a) < np.inf, "be finite; drop or fill the rows with NaN or infinity")
POSITIVE = Rule(lambda a: (a > 0) & (a < np.inf), "be positive and finite")
NON_NEGATIVE = Rule(lambda a: (a >= 0) & (a < np.inf), "be finite and not negative")
NOT_NAN = Rule(lambda a: a == a, "not be NaN")
PROBABILITY = Rule(lambda a: (a > 0) & (a < 1), "lie strictly between 0 and 1")
_COUNT = Rule(lambda a: (a >= 1) & (a < np.inf), "be a sample size, at least 1")
_UNIT_LENGTH = Rule(
    lambda length: abs(length - 1) <= _UNIT_TOLERANCE,
    "be 1; make unit vectors with from_compass, from_angle or from_latlon, or divide by the norm",
)


def require(name: str, array: Any, rule: Rule) -> Any:
    """The array, if it keeps the rule."""
    if is_traced(array) or not getattr(array, "is_fully_addressable", True):
        return array * jnp.where(rule.holds(array), array.dtype.type(1), jnp.nan)
    values = np.asarray(array)
    good = rule.holds(values)
    if not good.all():
        index = np.argwhere(~good)[0].tolist() if values.ndim else []
        place = f" at index {index}" if index else ""
        raise ValueError(f"{name} must {rule.demand} (got {values[tuple(index)]:g}{place})")
    return array


def require_choice(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def require_integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(
            f"{name} must be a Python integer of at least {least} (static under jit); got {value!r}"
        )
    return int(value)


def require_tolerance(tolerance: Any) -> None:
    if not isinstance(tolerance, float | np.floating) or not 0 < tolerance < 1:
        raise ValueError(f"tolerance must be a static number between 0 and 1; got {tolerance!r}")


def _require_record(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        fields = ", ".join(f"{field}=..." for field in kind._fields)  # type: ignore[attr-defined]
        raise ValueError(f"{name} must be a {kind.__name__}({fields}); got {type(value).__name__}")


def _require_same_parts(name: str, parts: dict[str, Any], model: Points, model_name: str) -> None:
    for (field, value), other, kind in zip(
        parts.items(), model, ("directional", "linear"), strict=True
    ):
        if value is None and other is not None:
            raise ValueError(f"{name}.{field} is missing, but {model_name} has a {kind} part")
        if value is not None and other is None:
            raise ValueError(f"{name}.{field} must be None: {model_name} has no {kind} part")


def _float_dtypes(value: Any) -> list[np.dtype]:
    if isinstance(value, tuple | list):
        # A list of plain numbers can be long, and has no say.
        plain = isinstance(value, list) and value and type(value[0]) in (int, float)
        return [] if plain else [dtype for item in value for dtype in _float_dtypes(item)]
    dtype = getattr(value, "dtype", None)
    if not isinstance(dtype, np.dtype) or getattr(value, "weak_type", False):
        return []
    return [dtype] if jnp.issubdtype(dtype, jnp.floating) else []


@jax.jit
def _length(x: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(x * x, axis=-1))


class Inputs:
    """Reads the arguments of one call. Their widest float type, at least float32, is the call's."""

    def __init__(self, *arguments: Any) -> None:
        dtypes = _float_dtypes(arguments)
        wide = not dtypes or any(dtype.itemsize > 4 for dtype in dtypes)
        self.dtype = jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)

    def array(self, name: str, value: Any, rule: Rule = FINITE) -> Any:
        """An array of any shape. Values on the host stay there, so that nothing is compiled."""
        return require(name, self._convert(name, value), rule)

    def _convert(self, name: str, value: Any) -> Any:
        if isinstance(value, list | tuple) and is_traced(value):
            value = jnp.asarray(value)
        if getattr(getattr(value, "dtype", None), "kind", "f") in "cmM":
            raise ValueError(f"{name} must hold real numbers; got {value.dtype}")
        if isinstance(value, jax.Array):
            if any(jax.typeof(value).sharding.spec):  # Explicit sharding forbids our reshapes.
                mesh = jax.typeof(value).sharding.mesh if is_traced(value) else value.sharding.mesh  # type: ignore[attr-defined]
                value = jax.reshard(value, jax.NamedSharding(mesh, jax.P()))
            exact = value.dtype == self.dtype and not value.weak_type
            return value if exact else lax.convert_element_type(value, self.dtype)
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked values; drop those rows")
        try:
            with np.errstate(over="ignore"):
                return np.asarray(value, self.dtype)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of numbers ({error})") from None

    def scalar(self, name: str, value: Any, rule: Rule = FINITE) -> Any:
        array = self.array(name, value, rule)
        if array.ndim:
            raise ValueError(f"{name} must be a scalar (vmap for many); got shape {array.shape}")
        return array

    def count(self, n: Any) -> Any:
        n = self.scalar("n", n, _COUNT)
        # A scalar would be written into a trace, and ``minimize`` would compile for each n.
        return n if is_plain_call() else jnp.asarray(n[None])[0]

    def per_column(self, name: str, value: Any, p: int, rule: Rule) -> Any:
        """One value for each of the ``p`` linear variables, from a scalar or shape ``(p,)``."""
        array = self.array(name, value, rule)
        if array.shape not in ((), (p,)):
            raise ValueError(
                f"{name} must be a scalar or have shape ({p},) (vmap for many); got {array.shape}"
            )
        return array[None].repeat(p) if array.ndim == 0 else array

    def directions(self, name: str, value: Any) -> Any:
        """Unit vectors along the last axis."""
        if isinstance(value, tuple) and any(np.ndim(item) for item in value):
            raise ValueError(f"{name} must be an array or a list; a tuple of arrays is reserved")
        x = self.array(name, value)
        if x.ndim == 0 or x.shape[-1] < 2:
            raise ValueError(
                f"{name} must hold unit vectors, shape (..., q + 1) with q >= 1; got {x.shape}. "
                "from_compass, from_angle and from_latlon make them from angles"
            )
        length = np.sqrt(np.einsum("...i,...i", x, x)) if isinstance(x, np.ndarray) else _length(x)
        return x / require(f"the length of {name}", length, _UNIT_LENGTH)[..., None]

    def weights(self, value: Any, rows: int, name: str = "weights", axis: Any = None) -> Any:
        """Weights that sum to 1, over all devices if the rows are sharded along ``axis``."""
        if value is None:
            return np.full(rows, 1 / (rows * (lax.axis_size(axis) if axis else 1)), self.dtype)
        weights = self.array(name, value, NON_NEGATIVE)
        if weights.shape != (rows,):
            raise ValueError(f"{name} must have shape ({rows},), one a row; got {weights.shape}")
        total = lax.psum(weights.sum(), axis) if axis else weights.sum()
        return weights / require(f"the sum of {name}", total, POSITIVE)

    def data(self, data: Points, name: str = "data") -> Points:
        """A sample, one row an observation."""
        _require_record(name, data, Points)
        x, z = data
        if x is None and z is None:
            raise ValueError(f"{name} is empty: give x, z or both")
        if any(np.shape(part)[:1] == (0,) for part in data if not isinstance(part, list | tuple)):
            raise ValueError(f"{name} has no rows; give at least one observation")
        if x is not None:
            x = self.directions(f"{name}.x", x)
            if x.ndim != 2:
                raise ValueError(f"{name}.x must have shape (n, q + 1); got {x.shape}")
        if z is not None:
            z = self.array(f"{name}.z", z)
            if z.ndim not in (1, 2) or z.size == 0:
                raise ValueError(f"{name}.z must have rows, shape (n,) or (n, p); got {z.shape}")
            self._warn_of_lost_digits(f"{name}.z", data.z, z)
            z = z.reshape(len(z), -1)
        if x is not None and z is not None and len(x) != len(z):
            raise ValueError(f"{name}.x has {len(x)} rows but {name}.z has {len(z)}")
        return Points(x, z)

    def _warn_of_lost_digits(self, name: str, given: Any, z: Any) -> None:
        if self.dtype == np.float32 and isinstance(z, np.ndarray):
            exact = np.asarray(given, np.float64)
            lost = np.ptp(exact - z, axis=0)
            if np.any(lost > 2e-3 * exact.std(axis=0)):
                warnings.warn(
                    f"{name} is so far from 0, beside its spread, that float32 rounds it visibly; "
                    "subtract an offset, or turn on jax_enable_x64",
                    stacklevel=4,
                )

    def mixture(self, mixture: Mixture) -> Mixture:
        _require_record("mixture", mixture, Mixture)
        weights, mu, kappa, mean, sigma = mixture
        if (mu is None) != (kappa is None) or (mean is None) != (sigma is None):
            raise ValueError("mixture needs mu together with kappa, and mean together with sigma")
        if mu is None and mean is None:
            raise ValueError("mixture is empty: give mu and kappa, mean and sigma, or all four")
        weights = self._convert("mixture.weights", weights)
        size = max(weights.size, 1)
        weights = self.weights(weights, size, "mixture.weights")
        if mu is not None:
            mu = self.directions("mixture.mu", mu)
            kappa = self.array("mixture.kappa", kappa, NON_NEGATIVE)
            if mu.shape[:-1] != (size,) or kappa.shape != (size,):
                raise ValueError(
                    f"mixture.mu and mixture.kappa must have shapes ({size}, q + 1) and ({size},); "
                    f"got {mu.shape} and {kappa.shape}"
                )
        if mean is not None:
            mean = self.array("mixture.mean", mean)
            sigma = self.array("mixture.sigma", sigma, POSITIVE)
            if mean.shape[:1] != (size,) or mean.ndim > 2 or sigma.shape != mean.shape:
                raise ValueError(
                    f"mixture.mean and mixture.sigma must both have shape ({size},) or "
                    f"({size}, p); got {mean.shape} and {sigma.shape}"
                )
            mean, sigma = mean.reshape(size, -1), sigma.reshape(size, -1)
        return Mixture(weights, mu, kappa, mean, sigma)

    def bandwidth(
        self, bandwidth: Bandwidth, model: Points, name: str = "bandwidth", rule: Rule = POSITIVE
    ) -> Bandwidth:
        """A bandwidth with the parts of ``model``, a sample or a mixture's centres."""
        _require_record(name, bandwidth, Bandwidth)
        _require_same_parts(name, bandwidth._asdict(), model, "the density")
        h, g = bandwidth
        return Bandwidth(
            None if h is None else self.scalar(f"{name}.h", h, rule),
            None if g is None else self.per_column(f"{name}.g", g, model.z.shape[1], rule),
        )

    def query_parts(self, at: Points, model: Points, columns: bool, name: str = "at") -> Points:
        """``x`` as ``(..., q + 1)`` and ``z`` as ``(..., p)``, each with its own leading shape.

        ``columns`` says whether the user's ``z`` has an axis for the variables.
        """
        _require_record(name, at, Points)
        _require_same_parts(name, at._asdict(), model, "the density")
        x = None if at.x is None else self.directions(f"{name}.x", at.x)
        z = None if at.z is None else self.array(f"{name}.z", at.z)
        parts = Points(x, z if z is None or columns else z[..., None])
        for field, part, other in zip("xz", parts, model, strict=True):
            if part is not None and part.shape[-1:] != other.shape[-1:]:
                raise ValueError(
                    f"{name}.{field} must have shape (..., {other.shape[-1]}) to match the "
                    f"density; got {part.shape}"
                )
        return parts

    def queries(
        self, at: Points, model: Points, columns: bool, name: str = "at"
    ) -> tuple[Points, tuple[int, ...]]:
        """Points as rows, and the shape to which ``at.x`` and ``at.z`` broadcast."""
        parts = self.query_parts(at, model, columns, name)
        shapes = [part.shape[:-1] for part in parts if part is not None]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"{name}.x holds {shapes[0]} points but {name}.z {shapes[1]}; "
                "kde_grid takes every x with every z"
            ) from None

        def rows(part: Any) -> Any:
            xp = np if isinstance(part, np.ndarray) else jnp
            return xp.broadcast_to(part, shape + part.shape[-1:]).reshape(-1, part.shape[-1])

        return jax.tree.map(rows, parts), shape


def has_columns(linear: Any) -> bool:
    """Whether the user gave ``data.z`` or ``mixture.mean`` as ``(n, p)`` rather than ``(n,)``."""
    if isinstance(linear, list | tuple):
        return isinstance(linear[0], list | tuple) or np.ndim(linear[0]) > 0
    return np.ndim(linear) == 2


def like_input(array: Any, columns: bool) -> Any:
    """Drop the axis of the linear variables from a result if the user's input had none."""
    return array if array is None or columns else array[..., 0]


def centres(mixture: Mixture) -> Points:
    return Points(mixture.mu, mixture.mean)


def count_rows(points: Points) -> int:
    return len(points.z if points.x is None else points.x)


def dtype_of(tree: Any) -> np.dtype:
    return jax.tree.leaves(tree)[0].dtype
