"""What people ask of an estimate."""

from jdirlin._criteria.pointwise import asymptotic_bias, asymptotic_variance, psi
from jdirlin._criteria.quadrature import Integral, density_curvature, integrate
from jdirlin._inference.conditional import (
    conditional_direction,
    conditional_logpdf,
    conditional_mean,
    conditional_pdf,
    marginal_pdf,
)
from jdirlin._inference.independence import IndependenceTest, independence_test
from jdirlin._inference.intervals import Interval, kde_interval
from jdirlin._inference.modes import Modes, kde_modes
from jdirlin._inference.quantiles import conditional_cdf, conditional_quantile
from jdirlin._inference.sectors import sector_probability
