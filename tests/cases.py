"""Data and slow, plain references that the tests share."""

import contextlib
import functools
import json
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from scipy import special, stats

import jdirlin as jd
from jdirlin._base.platforms import known_platform
from jdirlin._sums import plan

DIRECTIONAL = json.loads((Path(__file__).parent / "data/directional.json").read_text())
MISE = json.loads((Path(__file__).parent / "data/mise.json").read_text())


# The options with which XLA compiles for users, in place of the quick ones in conftest.py
OPTIMISED = {"xla_backend_optimization_level": 3}
if jax.__version_info__ < (0, 11):
    OPTIMISED["xla_cpu_use_fusion_emitters"] = True
optimised_jit = functools.partial(jax.jit, compiler_options=OPTIMISED)


def cast(tree, dtype):
    return jax.tree.map(lambda a: np.asarray(a, dtype), tree)


def flat(tree):
    return np.hstack([np.ravel(a) for a in jax.tree.leaves(tree)])


def tolerance(dtype, single, double):
    return single if dtype == np.float32 else double


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def circle(angle):
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def paper_mixture(q):
    mu = np.stack([np.eye(q + 1)[0], np.eye(q + 1)[q], -np.eye(q + 1)[0]])
    rest = [2.0, 10, 2], [0.0, 1, 2], [0.5, 1, 1]
    return jd.Mixture(np.array([0.4, 0.4, 0.2]), mu, *map(np.array, rest))


def draw(mixture, n, seed=0):
    """Draws by SciPy, so that they owe nothing to the library."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(len(mixture.weights), n, p=mixture.weights)
    x = np.empty((n, mixture.mu.shape[1]))
    for j, (mu, kappa) in enumerate(zip(mixture.mu, mixture.kappa, strict=True)):
        x[labels == j] = stats.vonmises_fisher(mu, kappa).rvs(np.sum(labels == j), random_state=rng)
    return jd.Points(x, rng.normal(mixture.mean[labels], mixture.sigma[labels]))


def log_vmf(x, mu, kappa):
    """Every x, shape (m, q + 1), under every mean: shape (m, n)."""
    nu = x.shape[-1] / 2 - 1
    peak = nu * np.log(kappa) - (nu + 1) * np.log(2 * np.pi) - np.log(special.ive(nu, kappa))
    return peak - kappa * np.sum((x[:, None] - mu) ** 2, axis=-1) / 2


def log_kernels(at, data, bandwidth):
    total = 0 if data.x is None else log_vmf(at.x, data.x, bandwidth.h**-2.0)
    if data.z is not None:
        gaps = at.z.reshape(len(at.z), 1, -1) - data.z.reshape(len(data.z), -1)
        total = total + stats.norm.logpdf(gaps, scale=bandwidth.g).sum(axis=-1)
    return total


def dense_logpdf(at, data, bandwidth, weights=None):
    logs = log_kernels(at, data, bandwidth)
    weights = np.ones(logs.shape[1]) if weights is None else weights
    return special.logsumexp(logs, axis=1, b=weights / weights.sum())


def sphere_rule(q, size):
    """Nodes and weights on the circle or the sphere."""
    ring = circle(np.arange(2 * size) * np.pi / size)
    if q == 1:
        return ring, np.full(2 * size, np.pi / size)
    height, weights = np.polynomial.legendre.leggauss(size)
    x = np.c_[np.kron(np.sqrt(1 - height**2)[:, None], ring), np.repeat(height, 2 * size)]
    return x, np.repeat(weights, 2 * size) * np.pi / size


def chosen(data, method="auto", **options):
    choice = jd.select_bandwidth(data, method, **options)
    assert choice.converged
    return flat(choice.bandwidth)


def rounded(values, step):
    return np.round(values / step) * step


def central_difference(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


@contextlib.contextmanager
def planned_as_large(platform, pairs):
    """Trace small sums as large ones are on "cpu" or "accelerator", in tiles of so many pairs."""
    sizes = ["CACHED_PAIRS", "_ACCUMULATORS", "_FUSED_PAIRS", "_WRITTEN_PAIRS"]
    with (
        known_platform(platform),
        mock.patch.object(plan.Work, "is_small", lambda _: False),
        mock.patch.multiple(plan, **dict.fromkeys(sizes, pairs)),
    ):
        yield


@contextlib.contextmanager
def compilations():
    """The programs that are lowered, on any thread, whether or not XLA's cache has them."""
    names = []

    def listener(event, seconds, fun_name=None, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
