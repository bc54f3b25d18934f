"""Lets a compiled program be reused for any function that computes the same thing.

``jax.jit`` knows a function by its identity, so it would compile again for each new lambda, and
miss a change in an old one's closure. We trace the function each time, and compare the traces.
"""

import dataclasses
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import Literal, Var, jaxpr_as_fun

from jdirlin._base.platforms import accelerator
from jdirlin._base.staging import fits_host, is_plain_call
from jdirlin._base.types import PyTree, record

Trace: TypeAlias = Any  # From jax.make_jaxpr, whose classes differ between versions

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")  # Their rules are new objects in each trace.
# A function that closes over more numbers than this, as a criterion of 5000 rows does, is taken to
# be large work.
_MOST_FOR_CPU = 2**14


class _Description(tuple):
    """Hashable items that settle what a trace computes. It hashes at once, however deep it is."""

    def __hash__(self) -> int:
        return len(self)


_known: dict[bool, weakref.WeakKeyDictionary] = {
    with_rules: weakref.WeakKeyDictionary() for with_rules in (False, True)
}


def _describe_constant(array: PyTree) -> Hashable:
    """Of an inner trace. The program keeps it alive, but NumPy's may be written to."""
    if isinstance(array, jax.Array):
        return id(array)
    return hashlib.sha256(np.asarray(array).tobytes()).digest()


def _describe_parameter(value: object, with_rules: bool) -> Hashable:
    if hasattr(value, "eqns"):
        if value not in _known[with_rules]:
            _known[with_rules][value] = _describe(value, with_rules)
        return _known[with_rules][value]
    if isinstance(value, tuple):
        return tuple(_describe_parameter(item, with_rules) for item in value)
    return value


def _describe(trace: Trace, with_rules: bool) -> _Description:
    numbers: dict[Var, int] = {}

    def name(variable: Var | Literal) -> Hashable:
        if isinstance(variable, Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    items: list = [tuple(map(_describe_constant, getattr(trace, "consts", ())))]
    items.append(tuple(map(name, [*trace.constvars, *trace.invars])))
    for equation in trace.eqns:
        parameters = equation.params
        if equation.primitive.name in _WITH_RULES and not with_rules:
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        variables = tuple(map(name, [*equation.invars, *equation.outvars]))
        described = _describe_parameter(tuple(parameters.items()), with_rules)
        items.append((equation.primitive, described, variables))
    return _Description([*items, tuple(map(name, trace.outvars))])


@jax.tree_util.register_static
class _Program:
    """A trace that holds no arrays. It equals any other that does the same."""

    def __init__(self, trace: Trace, results: PyTree) -> None:
        self.trace, self.structure = trace, jax.tree.structure(results)
        # A plain call will not differentiate the trace any further.
        self.key = self.structure, _describe(trace, with_rules=not is_plain_call())

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


@dataclasses.dataclass(frozen=True)
class _Resident:
    """Arrays on an accelerator. This is no pytree, so the host's code leaves them there."""

    arrays: list


def _placed(constants: list) -> list | _Resident:
    device = accelerator()
    if device is None or not fits_host(constants) or sum(map(np.size, constants)) <= _MOST_FOR_CPU:
        return constants
    return _Resident(jax.device_put(constants, device))


@record
class Traced:
    """A function as a pytree, whose leaves are the arrays that it closed over."""

    program: _Program
    constants: list | _Resident

    @classmethod
    def of(cls, function: Callable, *args: PyTree) -> "Traced":
        with jax.default_matmul_precision("highest"):
            trace: Trace
            trace, results = jax.make_jaxpr(function, return_shape=True)(*args)

        def with_constants(constants: list, *leaves: jax.Array) -> list:
            return jax.core.eval_jaxpr(trace, constants, *leaves)

        constants = list(trace.consts)
        bare = jax.make_jaxpr(with_constants)(constants, *jax.tree.leaves(args))
        return cls(_Program(bare, results), _placed(constants))

    def with_arrays(self) -> "Traced":
        """As the argument of a compiled program, which then runs where the arrays are."""
        if isinstance(self.constants, _Resident):
            return Traced(self.program, self.constants.arrays)
        return self

    def __call__(self, *args: PyTree) -> PyTree:
        leaves = jaxpr_as_fun(self.program.trace)(*jax.tree.leaves((self.constants, args)))
        return jax.tree.unflatten(self.program.structure, leaves)
