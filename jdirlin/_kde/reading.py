"""An estimate in the dtype of one call, with the means to read the call's other arguments."""

from collections.abc import Sequence
from typing import NamedTuple

from jdirlin._base import xp
from jdirlin._base.inputs import Inputs
from jdirlin._base.kept import keep
from jdirlin._base.loops import varying_axes
from jdirlin._base.records import Points
from jdirlin._base.types import Array, Coordinates
from jdirlin._estimate.density import density, grid_density
from jdirlin._estimate.estimate import Estimate
from jdirlin._estimate.options import require_no_bounds
from jdirlin._factors.queries import Queries, as_queries
from jdirlin._factors.shear import NO_SHEAR, Shear, is_slanted, marginal_widths
from jdirlin._factors.space import Space, pick


class Reading(NamedTuple):
    """The sums know of no bandwidth matrix: points pass through its shear, in and out."""

    read: Inputs
    space: Space
    given: Estimate  # In the user's coordinates; its widths may be slanted.
    shear: Shear
    estimate: Estimate  # In the shear's

    @classmethod
    def of(cls, read: Inputs, space: Space, given: Estimate) -> "Reading":
        if not is_slanted(space.factors, given.widths):
            return cls(read, space, given, NO_SHEAR, given)
        require_no_bounds(given.mirrors)
        origin = given.sample.origin(xp.concatenate(pick(given.sample.points, space.lines), axis=1))
        shear = Shear(Shear.of(space.factors, given.widths).below, origin[0])
        sample = given.sample.replace(points=shear.undo(given.sample.points))
        estimate = given._replace(sample=sample, widths=given.widths[: len(space.factors)])
        return cls(read, space, given, shear, estimate)

    def with_own_arrays(self) -> "Reading":
        """So that nothing changes if the user later writes to the NumPy arrays that they gave."""
        own = Reading.of(self.read, self.space, keep(self.given))
        return own if own.estimate is own.given else own._replace(estimate=keep(own.estimate))

    def marginal(self, places: Sequence[int]) -> "Reading":
        """On some of the factors, the spheres first."""
        widths = marginal_widths(self.space.factors, self.given.widths, places)
        given = self.given.marginal(places)._replace(widths=widths)
        return Reading.of(self.read, self.space.part(places), given)

    def queries(self, at: Points) -> Queries:
        return self.queries_of(self.space.read_parts(self.read, at, "at"))

    def queries_of(self, parts: Sequence[Array]) -> Queries:
        """From the user's points on each factor."""
        return self._require_replicated(as_queries(self.shear.undo(parts)))

    def _require_replicated(self, queries: Queries) -> Queries:
        axis_name = self.estimate.sample.axis_name
        if axis_name is not None and any(axis_name in varying_axes(a) for a in queries.points):
            raise ValueError(
                f"axis_name says that the data are sharded along {axis_name!r}, so the query "
                "points must not be; shard them along another axis, or leave the data whole"
            )
        return queries

    def points(self, coordinates: Coordinates) -> Points:
        """The estimate's, for the user."""
        return self.space.points(self.shear.apply(coordinates))

    def grid(self, axes: Points) -> Array:
        space = self.space
        parts = self.shear.undo(space.read_parts(self.read, axes, "axes"))
        groups = [(place,) for place in space.spheres] + [space.lines] * bool(space.lines)
        sides = [self._require_replicated(as_queries(pick(parts, group))) for group in groups]
        if len(sides) == 1:
            values = density(sides[0].points, self.estimate)
        else:
            half = len(sides) // 2
            values = grid_density(_crossed(sides[:half]), _crossed(sides[half:]), self.estimate)
        return values.reshape(sum((side.shape for side in sides), ()))


def _crossed(sides: Sequence[Queries]) -> Coordinates:
    """Every combination of a point from each."""
    parts = [
        xp.expand_dims(part, tuple(axis for axis in range(len(sides)) if axis != own))
        for own, side in enumerate(sides)
        for part in side.points
    ]
    return as_queries(parts).points
