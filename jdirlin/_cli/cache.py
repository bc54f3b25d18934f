"""Keeps compiled programs between runs, since compiling takes most of a short one."""

import os
from pathlib import Path

import jax


def keep_compiled_programs() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            base = Path(os.environ.get("XDG_CACHE_HOME", ""))
            folder = (base if base.is_absolute() else Path.home() / ".cache") / "jdirlin"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # It holds code that we run.
        except (OSError, RuntimeError):  # RuntimeError: there is no home.
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
