"""The devices that a call may use, and work that takes another form on an accelerator."""

from collections.abc import Callable

import jax
from jax import lax

from jdirlin._base.types import PyTree, T

# "cpu" or "accelerator" where that is known while tracing, which spares tracing the other form
known_platform = jax.make_user_context(default_value=None)


def is_accelerated() -> bool:
    """Whether the form that is being traced is the accelerator's."""
    return known_platform.value == "accelerator"


def by_platform(*args: PyTree, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """Call the form for the platform on which the program will run."""
    forms = {"cpu": cpu, "accelerator": accelerator}

    def knowing(platform: str) -> Callable[..., T]:
        def form(*args: PyTree) -> T:
            with known_platform(platform):
                return forms[platform](*args)

        return form

    if known_platform.value is None:
        return lax.platform_dependent(*args, cpu=knowing("cpu"), default=knowing("accelerator"))
    return forms[known_platform.value](*args)


def chosen_device() -> jax.Device | str | None:
    """The device or platform that the user gave to ``jax.default_device``."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def accelerator() -> jax.Device | None:
    """The default device, unless that is a CPU."""
    chosen = chosen_device()
    if isinstance(chosen, jax.Device):
        return None if chosen.platform == "cpu" else chosen
    platform = chosen or jax.default_backend()
    return None if platform == "cpu" else jax.local_devices(backend=chosen)[0]


def cpu() -> jax.Device | None:
    """A CPU, unless JAX was started without that backend, as by ``JAX_PLATFORMS=cuda``."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
