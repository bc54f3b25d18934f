"""Kernel density estimation for directional and directional-linear data, in JAX."""

from jdirlin._base.records import Bandwidth, Mixture, Points

__version__ = "0.1.0"
