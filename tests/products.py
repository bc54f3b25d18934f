"""Data and plain references on products of spheres and lines, in NumPy and SciPy alone."""

import functools

import numpy as np
from cases import circle, log_vmf, sphere_rule, unit
from scipy import special, stats

import jdirlin as jd

TORUS = jd.Mixture(
    np.array([0.5, 0.3, 0.2]),
    (circle(np.array([0.0, 2, 4])), circle(np.array([1.0, -1, 3]))),
    (np.array([3.0, 8, 5]), np.array([6.0, 2, 10])),
)


def mixture_on(dimensions, p=0, seed=0):
    rng = np.random.default_rng(seed)
    mu = tuple(unit(rng.normal(size=(3, q + 1))) for q in dimensions)
    kappa = tuple(rng.uniform(2, 8, 3) for _ in dimensions)
    lines = (rng.normal(size=(3, p)), rng.uniform(0.5, 1, (3, p))) if p else (None, None)
    return jd.Mixture(np.array([0.5, 0.3, 0.2]), mu or None, kappa or None, *lines)


def draw(mixture, n, seed=0):
    rng = np.random.default_rng(seed)
    labels, x = rng.choice(len(mixture.weights), n, p=mixture.weights), []
    for means, kappas in zip(mixture.mu or (), mixture.kappa or (), strict=True):
        each = [
            stats.vonmises_fisher(*pair).rvs(n, rng) for pair in zip(means, kappas, strict=True)
        ]
        x.append(np.array(each)[labels, np.arange(n)])
    z = None if mixture.mean is None else rng.normal(mixture.mean[labels], mixture.sigma[labels])
    return jd.Points(tuple(x) or None, z)


def covariance(g):
    return g @ g.T if np.ndim(g) == 2 else np.diag(np.atleast_1d(g) ** 2)


def log_kernels(at, data, bandwidth):
    """Shape (queries, rows), on the parts that the queries have."""
    spheres = zip(at.x, data.x, bandwidth.h, strict=True) if at.x else ()
    logs = [log_vmf(x, rows, h**-2.0) for x, rows, h in spheres if x is not None]
    if at.z is not None:
        gaps = at.z.reshape(len(at.z), 1, -1) - data.z.reshape(len(data.z), -1)
        normal = stats.multivariate_normal(cov=covariance(bandwidth.g))
        logs.append(normal.logpdf(gaps).reshape(gaps.shape[:2]))
    return sum(logs)


def logpdf(at, data, bandwidth, weights=None):
    logs = log_kernels(at, data, bandwidth)
    weights = np.ones(logs.shape[1]) if weights is None else weights
    return special.logsumexp(logs, axis=1, b=weights / weights.sum())


def _on_sphere(mu, kappa, h):
    """The overlaps with 0, 1 and 2 of a pair smoothed, and the roughness, by quadrature."""
    nodes, areas = sphere_rule(mu.shape[1] - 1, 64 if mu.shape[1] == 2 else 24)
    plain, kernel = np.exp(log_vmf(nodes, mu, kappa)), np.exp(log_vmf(nodes, nodes, h**-2.0))
    smooth = kernel @ (areas[:, None] * plain)
    pairs = (plain, plain), (smooth, plain), (smooth, smooth)
    return [a.T @ (areas[:, None] * b) for a, b in pairs], areas @ kernel[0] ** 2


def _on_lines(mean, covariances, added):
    def overlap(i, j, a):
        return stats.multivariate_normal(mean[i], covariances[i] + covariances[j] + a * added).pdf(
            mean[j]
        )

    places = range(len(mean))
    overlaps = [np.array([[overlap(i, j, a) for j in places] for i in places]) for a in range(3)]
    return overlaps, stats.multivariate_normal(cov=2 * added).pdf(np.zeros(len(added)))


def mise(bandwidth, mixture, n):
    """``sigma`` may hold a matrix for each component."""
    parts = list(map(_on_sphere, mixture.mu, mixture.kappa, bandwidth.h)) if mixture.mu else []
    if mixture.mean is not None:
        mean = mixture.mean.reshape(len(mixture.weights), -1)
        parts.append(_on_lines(mean, list(map(covariance, mixture.sigma)), covariance(bandwidth.g)))
    overlaps, roughness = zip(*parts, strict=True)
    none, one, both = functools.reduce(np.multiply, overlaps)
    shares = (1 - 1 / n) * both - 2 * one + none
    return np.prod(roughness) / n + mixture.weights @ shares @ mixture.weights


def as_mixture(data, bandwidth):
    n = len(data.x[0] if data.x else data.z)
    kappa = data.x and tuple(np.full(n, h**-2.0) for h in bandwidth.h)
    sigma = None if data.z is None else np.array([bandwidth.g] * n)
    return jd.Mixture(np.full(n, 1 / n), data.x, kappa, data.z, sigma)


def squared_integral(data, bandwidth):
    truth = as_mixture(data, bandwidth)
    parts = (
        [_on_sphere(*a)[0][0] for a in zip(truth.mu, truth.kappa, bandwidth.h, strict=True)]
        if data.x
        else []
    )
    if data.z is not None:
        z = jd.Points(z=data.z)
        parts.append(np.exp(log_kernels(z, z, jd.Bandwidth(g=np.sqrt(2) * bandwidth.g))))
    return functools.reduce(np.multiply, parts).mean()


def cross_validation(data, bandwidth):
    """The losses of lcv and of lscv."""
    kernels = np.exp(log_kernels(data, data, bandwidth))
    left_out = (kernels.sum(axis=1) - np.diag(kernels)) / (len(kernels) - 1)
    return -np.log(left_out).mean(), squared_integral(data, bandwidth) - 2 * left_out.mean()
