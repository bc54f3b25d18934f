import gc
import os

import jax
import numpy as np
import pytest
from hypothesis import settings

# The tests' time is nearly all compilation, so ask for the quickest. The benchmarks, the notebooks
# and CI's demo check the optimised code.
QUICK = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    QUICK.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))

# Tracing makes millions of lasting objects, which the collector would visit again and again.
gc.set_threshold(100_000, 50, 1000)

# With x64 on, the library follows its input, so one process tests both precisions.
jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=[np.float32, np.float64], ids=["f32", "f64"])
def dtype(request):
    return request.param
