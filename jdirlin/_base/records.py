"""The records that every function takes. A part that is absent is ``None``.

A list or a pandas column does for any array in them.
"""

from typing import Annotated, NamedTuple

from jdirlin._base.types import Array, PerSphere


class Points(NamedTuple):
    """Directions, linear values, or both.

    Attributes:
        x: Unit vectors, shape ``(..., q + 1)``; or for a product of spheres, a tuple of such.
        z: Linear values, shape ``(...)``; or ``(..., p)`` when the data's ``z`` is ``(n, p)``.

    Example:
        >>> jd.Points(x=jd.from_compass([90.0, 180.0]), z=[3.5, 6.0]).x.shape
        (2, 2)
    """

    x: Annotated[PerSphere, "... q+1"] | None = None
    z: Annotated[Array, "... [p]"] | None = None


class Bandwidth(NamedTuple):
    """The widths of the kernel.

    Attributes:
        h: Scalar, in radians. The von Mises-Fisher kernel has concentration ``1 / h**2``. For
            a product of spheres, a tuple with one for each, or a scalar for all.
        g: Scalar or shape ``(p,)``, in the unit of ``z``; or a matrix ``G`` of shape ``(p, p)``,
            for the normal kernel with the covariance ``G G'``.

    Example:
        >>> jd.Bandwidth(h=0.3)
        Bandwidth(h=0.3, g=None)
    """

    h: PerSphere | float | None = None
    g: Annotated[Array, "[p] [p]"] | float | None = None


class Mixture(NamedTuple):
    """The density ``sum_j weights[j] vMF(mu[j], kappa[j]) N(mean[j], sigma[j]**2)``.

    Attributes:
        weights: Shape ``(m,)``, not negative. They are scaled to sum to 1.
        mu: Mean directions, shape ``(m, q + 1)``; or a tuple of such, one for each sphere.
        kappa: Concentrations, shape ``(m,)``, or a tuple of such. Zero is the uniform density.
        mean: Shape ``(m,)`` or ``(m, p)``.
        sigma: Standard deviations, with the shape of ``mean``.

    Example:
        >>> jd.Mixture([0.5, 0.5], mean=[0.0, 3.0], sigma=[1.0, 0.5]).mu is None
        True
    """

    weights: Annotated[Array, "m"]
    mu: Annotated[PerSphere, "m q+1"] | None = None
    kappa: Annotated[PerSphere, "m"] | None = None
    mean: Annotated[Array, "m [p]"] | None = None
    sigma: Annotated[Array, "m [p]"] | None = None
