"""The work that speed.py times. Each function returns its contenders, by name.

A contender takes no arguments. The first is jdirlin; where a later one's name ends in "*" it does
other work, for scale, and its answer is not compared.
"""

import jax
import jax.numpy as jnp
import numpy as np
from models import CYLINDER, SPHERE, on_circle
from scipy import special, stats

import jdirlin as jd

H, G = 0.15, 0.3


def sample(q, n, dtype, seed=0):
    rng = np.random.default_rng(seed)
    x, z = (CYLINDER, SPHERE)[q - 1][1].draw(rng, n)
    order = rng.permutation(n)
    return jd.Points(x[order].astype(dtype), z[order].astype(dtype))


@jax.jit
def only_exponentials(rows, columns):
    def add(total, group):
        return total + sum(jnp.exp(rows * value) for value in group), None

    return jax.lax.scan(add, jnp.zeros_like(rows), columns.reshape(-1, 8))[0]


def density(n, dtype):
    at, data, bandwidth = sample(2, 20_000, dtype, 1), sample(2, n, dtype), jd.Bandwidth(H, G)

    def keops():
        from pykeops.numpy import LazyTensor

        rows, columns = (np.c_[p.x / H, p.z / G].astype(dtype) / dtype(2**0.5) for p in (at, data))
        sums = (
            (-((LazyTensor(rows[:, None]) - LazyTensor(columns[None])) ** 2).sum(-1)).exp().sum(1)
        )
        return sums[:, 0] / (n * (2 * np.pi) ** 1.5 * H * H * G)

    options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else None
    fastest = jax.jit(only_exponentials, compiler_options=options)
    jitted = jax.jit(jd.kde_pdf)
    slope = jax.jit(jax.value_and_grad(lambda b, at, data: jd.kde_pdf(at, data, b).sum()))
    return {
        "jdirlin": lambda: jd.kde_pdf(at, data, bandwidth),
        "PyKeOps": keops,
        "only jnp.exp *": lambda: fastest(at.x[:, 0], data.x[:, 0]),
        "log density *": lambda: jd.kde_logpdf(at, data, bandwidth),
        "under your jit": lambda: jitted(at, data, bandwidth),
        "with gradient, under your jit *": lambda: slope(bandwidth, at, data),
    }


def cosmic_web(n, dtype):
    data = sample(2, n, dtype)

    def sconce():
        from sconce.DirLinSCMS import DirLinKDE

        return DirLinKDE(np.c_[data.x, data.z], np.c_[data.x, data.z], H, G)

    return {"jdirlin": lambda: jd.kde_pdf(data, data, jd.Bandwidth(H, G)), "sconce-scms": sconce}


def globe(n, dtype):
    data = jd.Points(sample(2, n, dtype).x)
    angles = np.c_[np.arcsin(data.x[:, 2]), np.arctan2(data.x[:, 1], data.x[:, 0])]

    def haversine():
        from sklearn.neighbors import KernelDensity

        return np.exp(
            KernelDensity(bandwidth=0.05, metric="haversine").fit(angles).score_samples(angles)
        )

    return {
        "jdirlin": lambda: jd.kde_pdf(data, data, jd.Bandwidth(0.05)),
        "scikit-learn": haversine,
    }


def line(n, dtype):
    data = jd.Points(z=sample(1, n, dtype).z)
    theirs = jax.jit(lambda z: jax.scipy.stats.gaussian_kde(z, G / z.std(ddof=1)).pdf(z))
    return {
        "jdirlin": lambda: jd.kde_pdf(data, data, jd.Bandwidth(g=G)),
        "gaussian_kde": lambda: theirs(data.z),
    }


def embeddings(n, dtype):
    x = np.random.default_rng(0).normal(size=(n, 768)).astype(dtype)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    at, product = x[:10_000], jax.jit(lambda a, b: jnp.matmul(a, b.T, precision="highest"))
    return {
        "jdirlin": lambda: jd.kde_logpdf(jd.Points(at), jd.Points(x), jd.Bandwidth(0.05)),
        "bare product *": lambda: product(at, x),
    }


def tolerance(n, dtype):
    data, bandwidth = sample(1, n, dtype), jd.Bandwidth(0.05, 0.08)
    some = jax.tree.map(lambda a: a[:1000], data)
    return {
        "jdirlin": lambda: jd.kde_pdf(data, data, bandwidth, tolerance=1e-6)[:1000],
        "exact, 1000 queries only": lambda: jd.kde_pdf(some, data, bandwidth),
    }


def bessel(n, dtype):
    rng = np.random.default_rng(0)
    nu, x = rng.uniform(0, 50, n).astype(dtype), np.exp(rng.uniform(-2, 9, n)).astype(dtype)
    return {
        "jdirlin": lambda: jd.log_bessel_ive(nu, x),
        "scipy ive": lambda: np.log(special.ive(nu, x)),
    }


def mise(n, dtype):
    rows = [0.4, 0.4, 0.2], [[1, 0], [0, 1], [-1, 0]], [2, 10, 2], [0, 1, 2], [0.5, 1, 1]
    p, mu, kappa, mean, sigma = mixture = jd.Mixture(*(np.array(a, dtype) for a in rows))
    ours = jax.jit(jax.value_and_grad(jd.exact_mise))
    arguments = jax.device_put((jd.Bandwidth(dtype(H), dtype(G)), mixture, dtype(n)))

    def by_quadrature(h, g):
        x, k = on_circle(np.arange(64) * np.pi / 32)[:, None], h**-2
        scale = 2 * np.pi * special.i0(kappa)
        f = np.exp(kappa * np.sum(x * mu, axis=-1)) / scale
        s = special.i0(np.linalg.norm(k * x + kappa[:, None] * mu, axis=-1)) / special.i0(k) / scale
        total = 0
        for a, psi in enumerate([f.T @ f, -2 * s.T @ f, (1 - 1 / n) * s.T @ s]):
            total += psi * stats.norm.pdf(
                mean[:, None], mean, np.sqrt(a * g * g + sigma[:, None] ** 2 + sigma**2)
            )
        roughness = special.i0(2 * k) / special.i0(k) ** 2 / (4 * np.pi**1.5 * g)
        return roughness / n + p @ total @ p * np.pi / 32

    def with_differences():
        value = by_quadrature(H, G)
        return (
            value,
            (by_quadrature(H + 1e-7, G) - value) / 1e-7,
            (by_quadrature(H, G + 1e-7) - value) / 1e-7,
        )

    return {"jdirlin": lambda: ours(*arguments), "NumPy quadrature": with_differences}


def selection(method, q, linear=True):
    def contenders(n, dtype):
        data = sample(q, n, dtype)
        data = data if linear else data._replace(z=None)
        return {"jdirlin": lambda: jd.select_bandwidth(data, method).bandwidth}

    return contenders


def scaled_density(n, dtype):
    at, data, bandwidth = sample(2, 20_000, dtype, 1), sample(2, n, dtype), jd.Bandwidth(H, G)
    scales = np.random.default_rng(0).uniform(0.5, 2, n).astype(dtype)
    fixed, scaled = jd.KDE(data, bandwidth), jd.KDE(data, bandwidth, scales=scales)
    jitted = jax.jit(jd.KDE.pdf)
    return {
        "jdirlin": lambda: scaled.pdf(at),
        "under your jit": lambda: jitted(scaled, at),
        "one bandwidth *": lambda: fixed.pdf(at),
        "one bandwidth, under your jit *": lambda: jitted(fixed, at),
    }


def fit_options(n, dtype):
    data = sample(1, n, dtype)
    bounds = {"lower": data.z.min(), "upper": data.z.max()}
    return {
        "jdirlin": lambda: jd.KDE.fit(data).bandwidth,
        "series *": lambda: jd.KDE.fit(data, series=True).bandwidth,
        "two bounds *": lambda: jd.KDE.fit(data, **bounds).bandwidth,
        "adaptive *": lambda: jd.KDE.fit(data, adaptive=True).scales,
    }


def likelihood_on_the_line(n, dtype):
    z = sample(1, n, dtype).z

    def cv_ml():
        from statsmodels.nonparametric.kernel_density import KDEMultivariate

        return KDEMultivariate(z, "c", bw="cv_ml").bw

    return {
        "jdirlin": lambda: jd.select_bandwidth(jd.Points(z=z), "lcv").bandwidth,
        "statsmodels": cv_ml,
    }


# name: (contenders, n, dtype, the agreement required, as a share of the largest value)
WORKLOADS = {
    "density f32": (density, 20_000, np.float32, 1e-4),
    "density f64": (density, 20_000, np.float64, 1e-10),
    "scaled density": (scaled_density, 20_000, np.float32, 1e-4),
    "sphere x line": (cosmic_web, 5000, np.float64, 1e-10),
    "sphere": (globe, 5000, np.float64, 2e-3),  # Its kernel is Gaussian in the angle.
    "line": (line, 20_000, np.float32, 1e-4),
    "q = 767": (embeddings, 10_000, np.float32, 0),
    "tolerance 1e-6": (tolerance, 10**6, np.float64, 1e-6),
    "log-Bessel": (bessel, 10**6, np.float64, 1e-12),
    "MISE with gradient": (mise, 1000, np.float64, 1e-4),
    "lcv, line": (likelihood_on_the_line, 1000, np.float64, 2e-3),
    "emi, q = 2": (selection("emi", 2, False), 1000, np.float32, 0),
    "lcv, q = 2": (selection("lcv", 2, False), 5000, np.float32, 0),
    "lscv, q = 2": (selection("lscv", 2, False), 5000, np.float32, 0),
    "bootstrap, circle": (selection("bootstrap", 1, False), 1000, np.float32, 0),
    "auto, cylinder": (selection("auto", 1), 10**6, np.float32, 0),
    "bootstrap, cylinder": (selection("bootstrap", 1), 10**6, np.float32, 0),
    "KDE.fit, cylinder": (fit_options, 10**6, np.float32, 0),
    "auto, sphere x line": (selection("auto", 2), 10**5, np.float32, 0),
    "bootstrap, sphere x line": (selection("bootstrap", 2), 10**5, np.float32, 0),
}
