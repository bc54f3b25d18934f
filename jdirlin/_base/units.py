"""A change of the unit of z, because the criteria's fourth powers soon leave float32's range."""

from typing import Any

import jax
import jax.numpy as jnp

_LINEAR_FIELDS = ("z", "g", "mean", "sigma")


def unit_near(scale: jax.Array) -> jax.Array:
    """A power of two, so that dividing by it rounds nothing."""
    scale = jax.lax.stop_gradient(scale)
    return scale / (2 * jnp.frexp(scale)[0])


def in_units_near(scale: Any, *records: Any) -> tuple[Any, tuple]:
    """The log of the new unit of volume, and the records with each linear variable in its unit."""
    if scale is None:
        return 0.0, records
    unit = unit_near(scale)

    def converted(record: Any) -> Any:
        fields = record._asdict()
        return record._replace(**{k: fields[k] / unit for k in _LINEAR_FIELDS if k in fields})

    return jnp.log(unit).sum(), tuple(map(converted, records))
