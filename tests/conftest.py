import jax
import numpy as np
import pytest
from hypothesis import settings

# With x64 on, the library follows its input, so one process tests both precisions.
jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=[np.float32, np.float64], ids=["f32", "f64"])
def dtype(request):
    return request.param
