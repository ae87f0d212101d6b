"""Compile a function once for each program that it traces to, whichever object it is.

`jax.jit` knows a function by its identity. It compiles again for every new closure, such as a
fresh optax optimizer, and it keeps the old values of globals that have since changed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.typing import ArrayLike

T = TypeVar("T")


@dataclass(frozen=True)
class _Program:
    text: str
    constants: tuple[bytes, ...]
    jaxpr: Jaxpr = field(compare=False)


def run_compiled(function: Callable[..., T], *arguments: object) -> T:
    """`jax.jit(function)(*arguments)`. It is traced every time, but compiled only if it is new."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    program = _Program(str(closed.jaxpr), tuple(_inner_constants(closed.jaxpr)), closed.jaxpr)
    outputs = _run(program, closed.consts, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@partial(jax.jit, static_argnames="program")
def _run(
    program: _Program, closed_over: list[ArrayLike], arguments: list[ArrayLike]
) -> list[jax.Array]:
    return jax.core.eval_jaxpr(program.jaxpr, closed_over, *arguments)


def _constants(part: object) -> Iterator[bytes]:
    """The values inside a program, which its text leaves out or rounds."""
    if isinstance(part, Literal):
        yield _bytes(part.val)
    elif isinstance(part, ClosedJaxpr):  # in later releases of JAX, it is its own `jaxpr`
        yield from map(_bytes, part.consts)
        yield from _inner_constants(part.jaxpr)
    elif isinstance(part, Jaxpr):
        yield from _inner_constants(part)
    elif isinstance(part, list | tuple):
        for item in part:
            yield from _constants(item)


def _inner_constants(jaxpr: Jaxpr) -> Iterator[bytes]:
    yield from _constants(jaxpr.outvars)
    for step in jaxpr.eqns:
        yield from _constants([*step.invars, *step.params.values()])


def _bytes(value: ArrayLike) -> bytes:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
