"""The kernel density estimate, as one object."""

from typing import Self

import jax
import numpy as np

from jdirlin._base import xp
from jdirlin._base.inputs import (
    PROBABILITY,
    require_choice,
    require_flag,
    require_integer,
)
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import to_device
from jdirlin._base.types import Array, ArrayLike, AxisName, Coordinates, PyTree
from jdirlin._estimate.density import density, log_density
from jdirlin._estimate.gridded import gridded_density, require_grid
from jdirlin._estimate.sampling import draw
from jdirlin._factors.kernels import DEFAULT_KERNEL, Kernel, require_default_kernel
from jdirlin._factors.space import as_queries
from jdirlin._inference.conditional import direction_given_z, log_conditional, mean_given_x
from jdirlin._inference.independence import IndependenceTest, independence_test
from jdirlin._inference.intervals import Interval, interval
from jdirlin._inference.modes import Modes, find_modes
from jdirlin._inference.quantiles import cdf_given_x, quantile_given_x
from jdirlin._inference.sectors import read_sectors, sector_masses
from jdirlin._kde.arguments import Arguments, Reading, with_own_arrays
from jdirlin._selection.result import Selection
from jdirlin._selection.select import Request, choose

_MOST_SHOWN = 5  # Numbers of an array, in a repr


@jax.tree_util.register_pytree_node_class
class KDE:
    """The estimate ``c_h / g sum_i w_i L((1 - x'X_i) / h**2) K((z - Z_i) / g)``.

    It is a density per unit of surface measure (radians, steradians) and per unit of ``z``. The
    object is an immutable pytree, and each argument is an attribute. :meth:`fit` also chooses the
    bandwidth.

    Args:
        data: ``x`` of shape ``(n, q + 1)``, ``z`` of shape ``(n,)`` or ``(n, p)``, or both.
        bandwidth: ``h`` if there is an ``x``, and ``g`` if there is a ``z``.
        weights: Shape ``(n,)``, not negative. They are scaled to sum to 1.
        kernel: The kernels L and K. Static.
        lower: A lower bound for ``z``: scalar, or ``(p,)`` with ``-inf`` for none. The mass that
            would fall below it is reflected, so the total stays 1.
        upper: An upper bound, likewise; ``inf`` for none.
        axial: Treat ``x`` and ``-x`` as one, so that ``f(x) = f(-x)``. Static.
        scales: Shape ``(n,)``, positive. Row ``i``'s kernel has the bandwidth
            ``scales[i] * (h, g)``, and still has unit mass.
        axis_name: Inside ``shard_map``, the mesh axis along which the data are sharded. Static.

    Example:
        >>> kde = jd.KDE(jd.Points(x=jd.from_compass([350, 355, 5, 10])), jd.Bandwidth(h=50**-0.5))
        >>> print(f"{kde.pdf(jd.Points(x=jd.from_compass(0))):.4f}")
        1.8214
    """

    __slots__ = ("__weakref__", "_arguments", "_checked", "_selection")

    def __init__(
        self,
        data: Points,
        bandwidth: Bandwidth,
        *,
        weights: ArrayLike | None = None,
        kernel: Kernel = DEFAULT_KERNEL,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        axial: bool = False,
        scales: ArrayLike | None = None,
        axis_name: AxisName = None,
    ) -> None:
        given = Arguments(data, bandwidth, weights, lower, upper, scales, kernel, axial, axis_name)
        checked = with_own_arrays(given.reading(given.inputs()))
        self._arguments: Arguments = to_device(given.tidied(checked))
        self._checked: Reading | None = checked
        self._selection: Selection | None = None

    @classmethod
    def fit(
        cls,
        data: Points,
        method: str = "auto",
        *,
        adaptive: bool = False,
        series: bool = False,
        weights: ArrayLike | None = None,
        kernel: Kernel = DEFAULT_KERNEL,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        axial: bool = False,
        axis_name: AxisName = None,
        n: ArrayLike | None = None,
        rounding: Bandwidth | None = None,
        pilot: Bandwidth | None = None,
        path: bool = False,
    ) -> Self:
        """The estimate with the bandwidth that :func:`select_bandwidth` chooses.

        The arguments are those of the class and of that function. ``selection`` says how it went.
        With ``adaptive`` (static) it also chooses ``scales``: small where the rows crowd and large
        where they are few, as clustered data need.

        Example:
            >>> kde = jd.KDE.fit(jd.Points(z=[1.0, 2.0, 4.0, 8.0]), "rot", lower=0)
            >>> print(f"{kde.bandwidth.g:.3f}", kde.selection.converged)
            2.152 True
        """
        shared: dict = {
            "weights": weights,
            "kernel": kernel,
            "lower": lower,
            "upper": upper,
            "axial": axial,
            "axis_name": axis_name,
        }
        request = Request(
            method, n=n, rounding=rounding, series=series, pilot=pilot, path=path, **shared
        )
        selection, scales = choose(data, request, adaptive)
        kde = cls(data, selection.bandwidth, scales=scales, **shared)
        kde._selection = selection
        return kde

    @property
    def data(self) -> Points:
        return self._arguments.data

    @property
    def bandwidth(self) -> Bandwidth:
        return self._arguments.bandwidth

    @property
    def weights(self) -> ArrayLike | None:
        return self._arguments.weights

    @property
    def kernel(self) -> Kernel:
        return self._arguments.kernel

    @property
    def lower(self) -> ArrayLike | None:
        return self._arguments.lower

    @property
    def upper(self) -> ArrayLike | None:
        return self._arguments.upper

    @property
    def scales(self) -> ArrayLike | None:
        return self._arguments.scales

    @property
    def axial(self) -> bool:
        return self._arguments.axial

    @property
    def axis_name(self) -> AxisName:
        return self._arguments.axis_name

    @property
    def selection(self) -> Selection | None:
        """How :meth:`fit` chose the bandwidth; None if it was given."""
        return self._selection

    # The density

    def pdf(self, at: Points, *, tolerance: float | None = None) -> jax.Array:
        """The density.

        Args:
            at: Where to evaluate. The leading shapes of ``x`` and ``z`` broadcast to the result's.
            tolerance: Allow an error of this share of the peak density, beyond rounding, for time
                that is nearly linear. For the circle, the line and the cylinder, with the default
                kernel. Where the grid cannot meet it, and with ``scales``, the exact sum is taken.
                Static.
        """
        reading = self._read(at)
        queries = reading.queries(at)
        if tolerance is None:
            return queries.answer(density, reading.estimate)
        require_grid(reading.space, tolerance)
        require_default_kernel(self.kernel, "tolerance")
        return queries.answer(gridded_density, reading.estimate, tolerance)

    def logpdf(self, at: Points) -> jax.Array:
        """The log of :meth:`pdf`. With the default kernel it is accurate however far out."""
        reading = self._read(at)
        return reading.queries(at).answer(log_density, reading.estimate)

    def grid(self, axes: Points) -> jax.Array:
        """:meth:`pdf` at every ``axes.x`` with every ``axes.z``, as a matrix product.

        The result's shape is the leading shape of ``axes.x``, then that of ``axes.z``.
        """
        return to_device(self._read(axes).grid(axes))

    def sample(self, key: jax.Array, n: int) -> Points:
        """``n`` independent draws, shaped like the data. ``n`` is static.

        The draws are differentiable in the data and the bandwidths, but not in the weights.
        """
        _, space, estimate = self._read_whole("sample")
        return to_device(space.points(draw(key, require_integer("n", n, 0), estimate)))

    # One part by the other

    def marginal_pdf(self, at: Points) -> jax.Array:
        """The density, integrated over the part that ``at`` lacks.

        It is ``int f(x, z) dz`` at ``Points(x=...)`` and ``int f(x, z) dx`` at ``Points(z=...)``.
        """
        joint = self._read(at)
        joint.space.require_both()
        if not isinstance(at, Points) or (at.x is None) == (at.z is None):
            raise ValueError("at must be Points(x=...) or Points(z=...); kde_pdf takes both")
        reading = joint.marginal(joint.space.lines if at.x is None else joint.space.spheres)
        return reading.queries(at).answer(density, reading.estimate)

    def conditional_pdf(self, at: Points, *, given: str) -> jax.Array:
        """``f(x, z) / f(x)`` if ``given="x"``, or ``f(x, z) / f(z)`` if ``given="z"`` (static).

        It is NaN where the given part has no density: beyond a bound, or beyond the reach of a
        compact kernel.
        """
        return to_device(xp.exp(self._log_conditional(at, given)))

    def conditional_logpdf(self, at: Points, *, given: str) -> jax.Array:
        """The log of :meth:`conditional_pdf`; with the default kernel, finite however far out."""
        return to_device(self._log_conditional(at, given))

    def conditional_mean(self, x: ArrayLike) -> jax.Array:
        """The mean of ``z`` given the direction, ``int z f(z | x) dz``.

        Without bounds it is ``sum_i s_i Z_i``, with shares ``s_i`` in proportion to
        ``w_i exp(x'X_i / h**2)``. For ``x`` of shape ``(..., q + 1)`` the result is ``(...)``, or
        ``(..., p)`` if ``data.z`` is ``(n, p)``.
        """
        read, space, estimate = self._read_joint("conditional_mean", x)

        def means(points: Coordinates) -> Array:
            each = mean_given_x(points, estimate)
            return each if space.columns else each[:, 0]

        return as_queries(space.read_x(read, x, "x")).answer(means)

    def conditional_direction(self, z: ArrayLike) -> jax.Array:
        """The mean direction given ``z``: the unit vector along ``int x f(x | z) dx``.

        For ``z`` of shape ``(...)``, or ``(..., p)``, the result is ``(..., q + 1)``. It is NaN
        beyond a bound and where the directions cancel.
        """
        if self.axial:
            raise ValueError("axial data have no mean direction, since x and -x cancel")
        read, space, estimate = self._read_joint("conditional_direction", z)
        return as_queries(space.read_z(read, z, "z")).answer(direction_given_z, estimate)

    def conditional_cdf(self, at: Points) -> jax.Array:
        """``P(Z <= z | x) = sum_i s_i Phi((z - Z_i) / g)``, for one linear variable.

        The shares ``s_i`` are those of :meth:`conditional_mean`; a bound reflects each term.
        """
        reading = self._read_joint("conditional_cdf", at)
        reading.space.require_one_line()
        return reading.queries(at).answer(cdf_given_x, reading.estimate)

    def conditional_quantile(self, x: ArrayLike, level: ArrayLike) -> jax.Array:
        """The ``z`` at which :meth:`conditional_cdf` reaches ``level``, with implicit derivatives.

        The leading shape of ``x``, which is ``(..., q + 1)``, and the shape of ``level`` broadcast
        to the result's. Levels lie strictly between 0 and 1.
        """
        read, space, estimate = self._read_joint("conditional_quantile", x)
        space.require_one_line()
        directions, levels = space.read_x(read, x, "x"), read.array("level", level, PROBABILITY)
        try:
            queries = as_queries([*directions, levels[..., None]])
        except ValueError:
            raise ValueError(
                f"x holds {directions[0].shape[:-1]} points but level {levels.shape}; "
                "x[:, None] takes every direction with every level"
            ) from None
        return queries.answer(lambda at: quantile_given_x(at[:-1], at[-1][:, 0], estimate))

    # Other questions

    def sector_probability(
        self,
        centre: ArrayLike,
        width: ArrayLike,
        *,
        between: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> jax.Array:
        """The mass over an arc of the circle and a range of ``z``.

        Args:
            centre: The middle of the arc: unit vectors, shape ``(..., 2)``.
            width: The arc's whole length in radians, from 0 to ``2 pi``.
            between: The ends ``(low, high)`` of the range, which may be infinite; by default, every
                ``z``. They broadcast with ``width`` and the leading shape of ``centre``.
        """
        require_default_kernel(self.kernel, "sector_probability")
        read, space, estimate = self._read_whole("sector_probability", centre)
        return to_device(sector_masses(read_sectors(read, space, centre, width, between), estimate))

    def modes(self, *, count: int = 10) -> Modes:
        """The highest local maxima of the density.

        A mode is a fixed point of the mean shift ``(x, z) -> (sum s_i X_i / |sum s_i X_i|, sum s_i
        Z_i)``, where ``s_i`` is the i-th kernel's share of the density; its derivatives are
        implicit. The climbs start within a bandwidth of every observation, so a shallow mode with a
        narrower basin can be missed. With ``axial``, ``x`` stands for ``-x`` too.

        Args:
            count: How many modes to return at most: the length of the result's arrays. Static.
        """
        require_default_kernel(self.kernel, "the search for modes")
        _, space, estimate = self._read_whole("modes")
        return to_device(find_modes(space, estimate, require_integer("count", count, 1)))

    def interval(
        self,
        at: Points,
        *,
        level: ArrayLike = 0.95,
        correct_bias: bool = False,
        series: bool | None = None,
    ) -> Interval:
        """Pointwise confidence intervals for the density, from the estimate's normal limit.

        An interval holds each ``f`` with ``(estimate - f)**2 <= t**2 R f sum_i w_i**2``, where
        ``t`` is the normal quantile and ``R``, the integral of the squared kernel, tends to
        ``d R(K) / (lambda h**q g)``. Weights are not counts.

        Args:
            at: As for :meth:`pdf`. Each field of the result has its leading shape.
            level: The nominal coverage, a scalar between 0 and 1.
            correct_bias: Remove the leading bias, as ``2 f(h, g) - f(sqrt(2) h, sqrt(2) g)``, and
                widen the interval for the added variance. Without it the interval is one for the
                smoothed density, and misses sharp peaks too often. Static.
            series: Whether the rows are in time order. ``R`` then grows by the variance that their
                dependence adds, pooled over the whole space. By default as in :meth:`fit`. Static.
        """
        if self.scales is not None:
            raise ValueError("intervals need one bandwidth for all rows, so no scales or adaptive")
        correct_bias, reading = require_flag("correct_bias", correct_bias), self._read(at)
        queries, coverage = reading.queries(at), reading.read.scalar("level", level, PROBABILITY)
        return queries.answer(
            interval, reading.estimate, coverage, correct_bias, self._is_series(series)
        )

    def independence_test(
        self, key: jax.Array, *, permutations: int = 999, series: bool | None = None
    ) -> IndependenceTest:
        """:func:`independence_test` on the data. It takes no account of bounds or ``scales``.

        A bandwidth that you gave is used. One from :meth:`fit` has seen how ``x`` and ``z`` are
        paired, which would spoil the test's size, so the test then chooses its own. ``series`` is
        by default as in :meth:`fit`.
        """
        require_default_kernel(self.kernel, "the test of independence")
        self._read_whole("independence_test")
        if self.weights is not None or self.axial:
            raise ValueError("the test of independence takes neither weights nor axial data")
        bandwidth = self.bandwidth if self.selection is None else None
        return independence_test(
            key, self.data, bandwidth, permutations=permutations, series=self._is_series(series)
        )

    # Reading

    def _is_series(self, series: bool | None) -> bool:
        if series is None:
            return self.selection is not None and self.selection.series
        return require_flag("series", series)

    def _read(self, *others: PyTree) -> Reading:
        """For a call whose other arrays have a say in the dtype."""
        read = self._arguments.inputs(*others)
        if self._checked is not None and self._checked.read.dtype == read.dtype:
            return self._checked
        return self._arguments.reading(read)

    def _read_whole(self, question: str, *others: PyTree) -> Reading:
        if self.axis_name is not None:
            raise ValueError(f"{question} needs all the rows on each device, so no axis_name")
        return self._read(*others)

    def _read_joint(self, question: str, *others: PyTree) -> Reading:
        require_default_kernel(self.kernel, question)
        reading = self._read_whole(question, *others)
        reading.space.require_both()
        return reading

    def _log_conditional(self, at: Points, given: str) -> Array:
        require_choice("given", given, ("x", "z"))
        read, space, estimate = self._read_whole("a conditional density", at)
        space.require_both()
        places = space.spheres if given == "x" else space.lines
        parts = space.read_parts(read, at, "at")
        if any(jax.export.is_symbolic_dim(part.size) for part in parts):
            return as_queries(parts).answer(log_conditional, estimate, places)
        return log_conditional(parts, estimate, places)

    # As a pytree and a pickle

    def tree_flatten(self) -> tuple[tuple[Arguments, Selection | None], None]:
        return (self._arguments, self._selection), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Arguments, Selection | None]) -> Self:
        """The leaves may now be anything, so each call checks them."""
        kde = object.__new__(cls)
        (kde._arguments, kde._selection), kde._checked = children, None
        return kde

    def __getstate__(self) -> dict[str, PyTree]:
        return vars(self._arguments) | {"selection": self._selection}

    def __setstate__(self, state: dict[str, PyTree]) -> None:
        arguments = {name: value for name, value in state.items() if name != "selection"}
        self._arguments, self._checked, self._selection = (
            Arguments(**arguments),
            None,
            state["selection"],
        )

    def __repr__(self) -> str:
        def shown(value: PyTree) -> str:
            is_long = np.ndim(value) > 1 or np.size(value) > _MOST_SHOWN
            return f"<array of shape {np.shape(value)}>" if is_long else str(value)

        arrays = {**self.data._asdict(), **self.bandwidth._asdict(), "weights": self.weights}
        arrays |= {"lower": self.lower, "upper": self.upper, "scales": self.scales}
        parts = [f"{name}={shown(value)}" for name, value in arrays.items() if value is not None]
        parts += ["axial=True"] * self.axial + [f"kernel={self.kernel}"] * (
            self.kernel != DEFAULT_KERNEL
        )
        return f"KDE({', '.join(parts)})"


def unchecked_kde(data: Points, bandwidth: Bandwidth, **options: PyTree) -> KDE:
    """For one call, which checks it in a dtype in which the queries have a say."""
    return KDE.tree_unflatten(None, (Arguments(data, bandwidth, **options), None))


def as_kde(
    data: Points | KDE,
    bandwidth: Bandwidth | None,
    *,
    weights: ArrayLike | None = None,
    kernel: Kernel = DEFAULT_KERNEL,
    lower: ArrayLike | None = None,
    axial: bool = False,
) -> KDE:
    """For the plots and adapters, which take an estimate or its arguments."""
    if not isinstance(data, KDE):
        if bandwidth is None:
            raise ValueError("bandwidth is missing; give one, or pass KDE.fit(data) for the data")
        return KDE(data, bandwidth, weights=weights, kernel=kernel, lower=lower, axial=axial)
    if any(a is not None for a in (bandwidth, weights, lower)) or axial or kernel != DEFAULT_KERNEL:
        raise ValueError(
            "a KDE has its own bandwidth, weights, kernel, lower and axial; give them to it instead"
        )
    return data
