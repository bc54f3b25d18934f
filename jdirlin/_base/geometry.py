"""Converters between angles and unit vectors. An angle may carry a unit from astropy or pint."""

import warnings

import jax
import numpy as np

from jdirlin._base import xp
from jdirlin._base.inputs import Inputs, Rule, require_choice
from jdirlin._base.staging import is_traced, to_device
from jdirlin._base.times import as_datetimes, turns_of
from jdirlin._base.types import Array, ArrayLike
from jdirlin._base.wrappers import bare

_BEARING = Rule(
    lambda a: abs(a) <= 720,
    "lie within two turns, [-720, 720]; drop codes for missing values such as 999, "
    "or take real angles modulo 360",
)
_LATITUDE = Rule(lambda a: abs(a) <= 90, "lie in [-90, 90] degrees; are lat and lon swapped?")
_LONGITUDE = Rule(lambda a: abs(a) <= 360, "lie in [-360, 360] degrees")


def _cos_sin(
    read: Inputs, name: str, given: ArrayLike | None, rule: Rule | None
) -> tuple[Array, Array]:
    """Of degrees if they have a ``rule``, else of radians; on the host, in float64, if we can."""
    angle = read.array(name, given, rule) if rule else read.array(name, given)
    if isinstance(angle, np.ndarray):
        angle = np.asarray(given, np.float64)
    if rule:  # Wrap first, so that 0 and 360 are one point to the last bit.
        angle = xp.deg2rad(angle - 360 * xp.floor(angle / 360 + 0.5))
    return xp.cos(angle), xp.sin(angle)


def _stack(read: Inputs, *parts: Array) -> jax.Array:
    return to_device(xp.stack(xp.broadcast_arrays(*parts), axis=-1).astype(read.dtype))


def _largest(read: Inputs, radians: ArrayLike) -> float:
    with jax.ensure_compile_time_eval():
        return float(xp.abs(read.unchecked("radians", radians)).max(initial=0))


def _on_circle(degrees: ArrayLike | None, radians: ArrayLike | None, order: int) -> jax.Array:
    if (degrees is None) == (radians is None):
        raise ValueError("give the angles as either degrees= or radians=")
    degrees, radians = bare("degrees", degrees, "deg"), bare("radians", radians, "rad")
    read = Inputs(degrees, radians)
    if radians is None:
        return _stack(read, *_cos_sin(read, "degrees", degrees, _BEARING)[::order])
    parts = _cos_sin(read, "radians", radians, None)
    if not is_traced(radians) and _largest(read, radians) > 4 * np.pi + 1e-6:
        warnings.warn("radians holds angles beyond two turns; are they degrees?", stacklevel=3)
    return _stack(read, *parts[::order])


def from_angle(*, degrees: ArrayLike | None = None, radians: ArrayLike | None = None) -> jax.Array:
    """Unit vectors ``(cos, sin)``, shape ``(..., 2)``, from mathematical angles, shape ``(...)``.

    Zero is the first axis and angles turn anticlockwise. Give ``degrees`` or ``radians``.

    Example:
        >>> print(jd.from_angle(degrees=60).round(3))
        [0.5   0.866]
    """
    return _on_circle(degrees, radians, 1)


def from_compass(
    degrees: ArrayLike | None = None, *, radians: ArrayLike | None = None
) -> jax.Array:
    """Unit vectors ``(east, north)``, shape ``(..., 2)``, from bearings, shape ``(...)``.

    Zero is north and bearings turn clockwise. Drop calms first: their bearing means nothing.

    Example:
        >>> print(jd.from_compass(30).round(3))
        [0.5   0.866]
    """
    return _on_circle(degrees, radians, -1)


def from_latlon(*, lat: ArrayLike, lon: ArrayLike) -> jax.Array:
    """Unit vectors ``(cos lat cos lon, cos lat sin lon, sin lat)``, shape ``(..., 3)``.

    ``lat`` and ``lon`` are in degrees and broadcast against each other.

    Example:
        >>> print(jd.from_latlon(lat=30, lon=0).round(3))
        [0.866 0.    0.5  ]
    """
    lat, lon = bare("lat", lat, "deg"), bare("lon", lon, "deg")
    read = Inputs(lat, lon)
    ring, height = _cos_sin(read, "lat", lat, _LATITUDE)
    cos, sin = _cos_sin(read, "lon", lon, _LONGITUDE)
    try:
        np.broadcast_shapes(ring.shape, cos.shape)
    except ValueError:
        raise ValueError(f"lat and lon must broadcast; got {ring.shape} and {cos.shape}") from None
    return _stack(read, ring * cos, ring * sin, height)


def from_time(times: ArrayLike, *, period: str = "day") -> jax.Array:
    """Unit vectors for the time of day, or with ``period="year"`` for the time of year.

    They are bearings on a clock's face, with midnight or the new year at the top: for numbers of
    hours, this is ``from_compass(15 * hours)``. A time with a zone is read on its own clock.

    Args:
        times: Dates and times, of any shape: NumPy's, pandas', ``datetime`` objects or ISO text.
        period: ``"day"`` or ``"year"``.

    Example:
        >>> print(jd.to_compass(jd.from_time(["2024-03-01 06:00", "2024-03-09 18:00"])))
        [ 90. 270.]
    """
    require_choice("period", period, ("day", "year"))
    turns = turns_of(as_datetimes(bare("times", times)), period)
    if np.isnan(turns).any():
        raise ValueError("times has missing values; drop those rows")
    return from_compass(360 * turns)


def _components(x: ArrayLike, size: int) -> Array:
    unit = Inputs(x).directions("x", x)
    if unit.shape[-1] != size:
        raise ValueError(f"x must have shape (..., {size}); got {unit.shape}")
    return xp.moveaxis(unit, -1, 0)


def _turn(sin: Array, cos: Array, unit: str) -> jax.Array:
    require_choice("unit", unit, ("degrees", "radians"))
    full = 360 if unit == "degrees" else 2 * np.pi
    angle = xp.arctan2(sin, cos) * (full / (2 * np.pi)) % full
    return to_device(xp.where(angle >= full, angle - full, angle))  # A hair under 0 rounds up.


def to_angle(x: ArrayLike, *, unit: str) -> jax.Array:
    """The inverse of :func:`from_angle`: from 0 up to a turn, in ``"degrees"`` or ``"radians"``.

    Example:
        >>> print(jd.to_angle([0.0, -1.0], unit="degrees"))
        270.0
    """
    cos, sin = _components(x, 2)
    return _turn(sin, cos, unit)


def to_compass(x: ArrayLike, *, unit: str = "degrees") -> jax.Array:
    """The inverse of :func:`from_compass`: from 0 up to a turn, in ``"degrees"`` or ``"radians"``.

    Example:
        >>> print(jd.to_compass([1.0, 0.0]))
        90.0
    """
    east, north = _components(x, 2)
    return _turn(east, north, unit)


def to_latlon(x: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """The inverse of :func:`from_latlon`: ``(lat, lon)`` in degrees, ``lon`` in [-180, 180].

    Example:
        >>> print(*jd.to_latlon([0.0, -1.0, 0.0]))
        0.0 -90.0
    """
    a, b, height = _components(x, 3)
    lat, lon = xp.arctan2(height, xp.hypot(a, b)), xp.arctan2(b, a)
    return to_device((xp.rad2deg(lat), xp.rad2deg(lon)))
