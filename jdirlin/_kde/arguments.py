"""The arguments that make an estimate, and how they are read for one call."""

import dataclasses

import jax
import numpy as np

from jdirlin._base import xp
from jdirlin._base.inputs import Inputs
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.types import STATIC, Array, ArrayLike, Axial, AxisName, PyTree, record
from jdirlin._estimate.estimate import Estimate
from jdirlin._estimate.options import GivenBound, known_infinite, read_mirrors, read_scales
from jdirlin._factors.kernels import DEFAULT_KERNEL, Kernel
from jdirlin._factors.mirrors import Antipodes
from jdirlin._factors.observations import warn_of_blurred_kernels
from jdirlin._factors.shear import is_slanted
from jdirlin._factors.space import pick
from jdirlin._kde.reading import Reading
from jdirlin._sums.sample import read_sample

_MOST_SHOWN = 5  # Numbers of an array, in a repr


@record
class Arguments:
    """As the user gave them, or as :meth:`tidied` leaves them."""

    data: Points
    bandwidth: Bandwidth
    weights: ArrayLike | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    scales: ArrayLike | None = None
    kernel: Kernel = dataclasses.field(default=DEFAULT_KERNEL, metadata=STATIC)
    axial: Axial = dataclasses.field(default=False, metadata=STATIC)
    axis_name: AxisName = dataclasses.field(default=None, metadata=STATIC)
    # Which entries of the bounds are infinite, kept for when they are traced
    no_lower: tuple[bool, ...] | None = dataclasses.field(default=None, metadata=STATIC)
    no_upper: tuple[bool, ...] | None = dataclasses.field(default=None, metadata=STATIC)

    def inputs(self, *others: PyTree) -> Inputs:
        return Inputs(self.data, self.bandwidth, self.weights, self.scales, *others)

    def reading(self, read: Inputs) -> Reading:
        space, sample = read_sample(
            read, self.data, self.weights, None, self.kernel, self.axis_name
        )
        bounds = GivenBound(self.lower, self.no_lower), GivenBound(self.upper, self.no_upper)
        mirrors = read_mirrors(read, space, sample, self.axial, *bounds)
        widths = space.read_widths(read, self.bandwidth)
        warn_of_blurred_kernels(self.data.z, sample.weights, pick(widths, space.lines))
        scales = None if self.scales is None else read_scales(read, sample, self.scales)
        estimate = Estimate(sample, tuple(widths), mirrors, (scales,) * len(space.factors))
        return Reading.of(read, space, estimate)

    def tidied(self, reading: Reading) -> "Arguments":
        """With the arrays that were read: of one dtype, with unit vectors and weights."""
        read, space, estimate = reading.read, reading.space, reading.given

        def copied(name: str, value: ArrayLike | None) -> Array | None:
            return None if value is None else xp.copy(read.unchecked(name, value))

        bandwidth = space.bandwidth(estimate.widths)
        if is_slanted(space.factors, estimate.widths):  # The user's matrix, triangular or not
            bandwidth = bandwidth._replace(g=copied("bandwidth.g", self.bandwidth.g))
        return dataclasses.replace(
            self,
            data=space.points(estimate.sample.points),
            bandwidth=bandwidth,
            weights=None if self.weights is None else estimate.sample.weights,
            lower=copied("lower", self.lower),
            upper=copied("upper", self.upper),
            scales=estimate.scales[0],
            axial=jax.tree.map(bool, self.axial),
            no_lower=self.no_lower or known_infinite(self.lower),
            no_upper=self.no_upper or known_infinite(self.upper),
        )

    def of_part(self, part: Reading) -> "Arguments":
        """Those of a marginal."""
        space, estimate = part.space, part.given
        lines = pick(estimate.mirrors, space.lines)
        is_axial = [isinstance(estimate.mirrors[place], Antipodes) for place in space.spheres]

        def bound(side: int) -> tuple[Array | None, tuple[bool, ...]]:
            """And for each line, whether it has none."""
            absent = tuple(
                side not in [wall.outward for wall in mirror.walls()] for mirror in lines
            )
            if all(absent):
                return None, known_infinite(None)
            values = xp.stack([xp.asarray(a.limits()[side > 0], part.read.dtype) for a in lines])
            return (values if space.columns else values[0]), absent

        (lower, no_lower), (upper, no_upper) = bound(-1), bound(1)
        return dataclasses.replace(
            self,
            data=space.points(estimate.sample.points),
            bandwidth=space.bandwidth(estimate.widths),
            lower=lower,
            upper=upper,
            axial=tuple(is_axial) if space.product else any(is_axial),
            no_lower=no_lower,
            no_upper=no_upper,
        )

    def describe(self, **others: PyTree) -> str:
        """For a repr."""

        def shown(value: PyTree) -> str:
            if isinstance(value, Points):
                return f"Points({', '.join(map(shown, value))})"
            if isinstance(value, tuple):
                return f"({', '.join(map(shown, value))})"
            is_long = np.ndim(value) > 1 or np.size(value) > _MOST_SHOWN
            return f"<array of shape {np.shape(value)}>" if is_long else str(value)

        values = {**self.data._asdict(), **others, **self.bandwidth._asdict()}
        values |= {name: getattr(self, name) for name in ("weights", "lower", "upper", "scales")}
        values["axial"] = self.axial or None
        parts = [f"{name}={shown(value)}" for name, value in values.items() if value is not None]
        return ", ".join(parts + [f"kernel={self.kernel}"] * (self.kernel != DEFAULT_KERNEL))
