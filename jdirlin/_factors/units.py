"""A change of the lines' units, because the criteria's fourth powers soon leave float32's range."""

from collections.abc import Sequence

from jdirlin._base import xp
from jdirlin._base.types import Array, Scalar, Widths, record
from jdirlin._factors.factor import Factors


@record
class Units:
    """One for each factor; a sphere's is 1."""

    sizes: tuple[Scalar, ...]

    @classmethod
    def near(cls, factors: Factors, widths: Widths) -> "Units":
        """Powers of two, so that dividing by them rounds nothing."""
        sizes = [
            width / (2 * xp.frexp(width)[0]) if factor.has_unit else xp.ones_like(width)
            for factor, width in zip(factors, xp.stop_gradient(widths), strict=False)
        ]
        return cls(tuple(sizes))

    def measure(self, values: Sequence[Array]) -> tuple[Array, ...]:
        """Points, widths or spreads in these units. Any slants have none."""
        measured = (value * (1 / size) for value, size in zip(values, self.sizes, strict=False))
        return (*measured, *values[len(self.sizes) :])

    def log_volume(self) -> Scalar:
        """A density in these units is greater by the exponential of this."""
        return xp.log(xp.stack(self.sizes)).sum()
