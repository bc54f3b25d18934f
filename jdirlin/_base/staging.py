"""``jit``, loops and derivative rules in the forms that hold under every JAX transformation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import take_current_trace

# How XLA should compile for a CPU, by where a function's time goes.
_OPTIONS: dict[str, dict[str, Any]] = {
    # The default of 256 bits halves the speed of a sum over pairs on processors with AVX-512.
    "running": {"xla_cpu_prefer_vector_width": 512},
    # The older code generator, where there still is one, compiles small loops twice as fast.
    "both": {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False},
    "compiling": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
}


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_plain_call() -> bool:
    """Whether no transformation is in progress."""
    with take_current_trace() as trace:
        return type(trace).__name__ == "EvalTrace"


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiled(*static: str, cost: str = "running") -> Callable[[Callable], Callable]:
    """``jax.jit`` with full-precision products and, in a plain call, options that suit ``cost``."""

    def decorate(function: Callable) -> Callable:
        @functools.wraps(function)
        def precise(*args: Any, **kwargs: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        @functools.cache
        def jitted(plain: bool) -> Callable:
            # Only an outermost jit takes options.
            options = {k: v for k, v in _OPTIONS[cost].items() if plain and _is_known(k, v)}
            return jax.jit(precise, static_argnames=static, compiler_options=options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return jitted(is_plain_call())(*args, **kwargs)

        return call

    return decorate


def varying_axes(array: Any) -> frozenset:
    """The ``shard_map`` axes along which an array or its abstract value differs by device."""
    described = array if isinstance(array, jax.ShapeDtypeStruct) else jax.typeof(array)
    return getattr(described.manual_axis_type, "varying", frozenset())


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _vary_like(tree: Any, model: Any) -> Any:
    def widen(leaf: Any, other: Any) -> Any:
        missing = tuple(varying_axes(other) - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(widen, tree, model)


def _settled(carry: Any, step: Callable) -> tuple[Any, Callable]:
    """A first carry, and a cast for later ones, that give a loop one type inside ``shard_map``."""
    if not _in_shard_map():
        return carry, lambda later: later
    while True:
        wider = _vary_like(carry, jax.eval_shape(lambda c=carry: step(c)))
        before, after = ([varying_axes(a) for a in jax.tree.leaves(t)] for t in (carry, wider))
        if before == after:
            return wider, functools.partial(_vary_like, model=wider)
        carry = wider


def scan(step: Callable, carry: Any, xs: Any = None, length: int | None = None) -> tuple[Any, Any]:
    """``lax.scan`` that also works inside ``shard_map``."""
    carry, cast = _settled(carry, lambda c: step(c, jax.tree.map(lambda x: x[0], xs))[0])

    def body(state: Any, x: Any) -> tuple[Any, Any]:
        state, y = step(state, x)
        return cast(state), y

    return lax.scan(body, carry, xs, length=length)


def while_loop(proceed: Callable, step: Callable, carry: Any) -> Any:
    """``lax.while_loop`` that also works inside ``shard_map``."""
    carry, cast = _settled(carry, step)
    return lax.while_loop(proceed, lambda state: cast(step(state)), carry)


@jax.custom_batching.custom_vmap
def _any_in_batch(flag: jax.Array) -> jax.Array:
    return jnp.any(flag)


@_any_in_batch.def_vmap
def _(size: int, batched: list[bool], flag: jax.Array) -> tuple[jax.Array, bool]:
    return _any_in_batch(flag), False


def if_needed(needed: Any, work: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """``work()`` if ``needed``, else ``otherwise()``; only one runs, even under ``vmap``.

    A batch does the work if any of its members needs it, so the work must be harmless to the rest.
    """
    if not is_traced(needed):
        return work() if needed else otherwise()
    branches = [work, otherwise]
    if _in_shard_map():
        first, second = (jax.eval_shape(branch) for branch in branches)
        branches = [lambda: _vary_like(work(), second), lambda: _vary_like(otherwise(), first)]
    return lax.cond(_any_in_batch(needed), *branches)


def either(condition: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    """``first()`` if ``condition``, else ``second()``; a batch runs only what some member needs."""
    if not is_traced(condition):
        return first() if condition else second()
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(second))
    results = (
        if_needed(condition, first, lambda: blank),
        if_needed(~condition, second, lambda: blank),
    )
    return jax.tree.map(functools.partial(jnp.where, condition), *results)


def is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


def jvp_of_moving(function: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """``jax.jvp`` in just those leaves whose tangents are not symbolic zeros."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not is_zero(t)}

    def of_moving(values: dict[int, Any]) -> Any:
        return function(
            *jax.tree.unflatten(structure, [values.get(i, a) for i, a in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def reversible(function: Callable) -> Callable:
    """Give reverse mode, to any order, to an elementwise function that holds a ``while_loop``.

    The arguments broadcast against each other, so one forward pass per argument finds every
    partial derivative, and the rule is a sum of products, which JAX can transpose.
    """
    wrapped = jax.custom_jvp(function)

    def with_partial(index: int, *args: jax.Array) -> Any:
        def of_one(value: jax.Array) -> Any:
            return function(*args[:index], value, *args[index + 1 :])

        return jax.jvp(of_one, (args[index],), (jnp.ones_like(args[index]),))

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        changes = []
        for index, tangent in enumerate(tangents):
            if not is_zero(tangent):
                value, partial = reversible(functools.partial(with_partial, index))(*primals)
                changes.append(jax.tree.map(functools.partial(jnp.multiply, tangent), partial))
        return value, jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *changes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
