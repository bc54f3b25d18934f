"""The arguments that make an estimate, and how they are read for one call."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jdirlin._base import xp
from jdirlin._base.inputs import Inputs
from jdirlin._base.loops import varying_axes
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.types import STATIC, Array, ArrayLike, AxisName, PyTree, record
from jdirlin._estimate.density import density, grid_density
from jdirlin._estimate.estimate import Estimate
from jdirlin._estimate.options import GivenBound, known_infinite, read_mirrors, read_scales
from jdirlin._factors.kernels import DEFAULT_KERNEL, Kernel
from jdirlin._factors.space import Queries, Space, as_queries, pick
from jdirlin._sums.sample import read_sample


class Reading(NamedTuple):
    """An estimate in the dtype of one call, with the means to read the call's other arguments."""

    read: Inputs
    space: Space
    estimate: Estimate

    def queries(self, at: Points) -> Queries:
        return self.require_replicated(self.space.read_queries(self.read, at))

    def require_replicated(self, queries: Queries) -> Queries:
        axis_name = self.estimate.sample.axis_name
        if axis_name is not None and any(axis_name in varying_axes(a) for a in queries.points):
            raise ValueError(
                f"axis_name says that the data are sharded along {axis_name!r}, so the query "
                "points must not be; shard them along another axis, or leave the data whole"
            )
        return queries

    def grid(self, axes: Points) -> Array:
        read, space, estimate = self
        parts = space.read_parts(read, axes, "axes")
        sides = [as_queries(pick(parts, kind)) for kind in (space.spheres, space.lines) if kind]
        points = [self.require_replicated(side).points for side in sides]
        if len(sides) == 1:
            values = density(points[0], estimate)
        else:
            values = grid_density(points[0], points[1], estimate)
        return values.reshape(sum((side.shape for side in sides), ()))

    def marginal(self, places: tuple[int, ...]) -> "Reading":
        return Reading(self.read, self.space.part(places), self.estimate.marginal(places))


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
    axial: bool = dataclasses.field(default=False, metadata=STATIC)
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
        scales = None if self.scales is None else read_scales(read, sample, self.scales)
        return Reading(read, space, Estimate(sample, widths, mirrors, (scales,) * len(widths)))

    def tidied(self, reading: Reading) -> "Arguments":
        """With the arrays that were read: of one dtype, with unit vectors and weights."""
        read, space, estimate = reading
        return dataclasses.replace(
            self,
            data=space.points(estimate.sample.points),
            bandwidth=space.bandwidth(estimate.widths),
            weights=None if self.weights is None else estimate.sample.weights,
            lower=None if self.lower is None else xp.copy(read.unchecked("lower", self.lower)),
            upper=None if self.upper is None else xp.copy(read.unchecked("upper", self.upper)),
            scales=estimate.scales[0],
            axial=bool(self.axial),
            no_lower=self.no_lower or known_infinite(self.lower),
            no_upper=self.no_upper or known_infinite(self.upper),
        )


def with_own_arrays(reading: Reading) -> Reading:
    """So that nothing changes if the user later writes to the NumPy arrays that they gave."""
    copies = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, reading.estimate)
    return reading._replace(estimate=copies)
