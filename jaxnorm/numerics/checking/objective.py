"""A user's objective as a function of one float64 vector, whatever its pytree and precision."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxnorm.errors import InputError

Function = Callable[[Any], Float[ArrayLike, ""]]
Vector = Float[np.ndarray, " parameters"]


class Objective:
    """`function` on pytrees like `points`. It runs in float64 only if they all are float64.

    A complex entry takes two places in a vector.
    """

    def __init__(self, function: Function, *points: Any, name: str = "the objective") -> None:
        types = {np.asarray(leaf).dtype for leaf in jax.tree.leaves(points)}
        if not types or not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in types):
            raise InputError(f"the parameters must be floats, but hold {sorted(map(str, types))}")
        self.wide = all(dtype == np.float64 for dtype in types)
        self.eps = float(np.finfo(np.float64 if self.wide else np.float32).eps)
        self.tolerance = 1e-8 if self.wide else 1e-3
        paths, tree = jax.tree.flatten_with_path(points[0])
        self.paths = [jax.tree_util.keystr(path) for path, _ in paths]
        self._like = [np.asarray(leaf) for _, leaf in paths]
        self.sizes = [leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in self._like]
        # No reference back to `self`, so that the programs end with it: see `holds_float32`.
        self._of_vector = partial(_of_vector, function, name, tree, self._like)
        self._value_and_grad = jax.jit(jax.value_and_grad(self._of_vector))
        self._forward = jax.jit(partial(_curvature_forward, self._of_vector))
        self._backward = jax.jit(partial(_curvature_backward, self._of_vector))
        self._has_forward_mode = True

    def vector(self, point: Any) -> Vector:
        pairs = zip(jax.tree.leaves(point), self._like, strict=True)
        leaves = [np.array(leaf, complex if np.iscomplexobj(a) else float) for leaf, a in pairs]
        return np.concatenate([leaf.ravel().view(float) for leaf in leaves])

    def leaves(self, vector: Vector) -> list[np.ndarray]:
        """The entries of each leaf, in its shape."""
        pairs = zip(np.split(vector, np.cumsum(self.sizes)[:-1]), self._like, strict=True)
        return [part.reshape(a.shape + (2,) * np.iscomplexobj(a)) for part, a in pairs]

    def leaf_sizes(self, vector: Vector) -> Vector:
        """For each entry, the largest magnitude in its leaf."""
        return np.repeat([np.abs(leaf).max(initial=0) for leaf in self.leaves(vector)], self.sizes)

    def place(self, entry: int) -> tuple[int, tuple[int, ...]]:
        """The leaf that holds an entry of the vector, and the index there."""
        ends = np.cumsum(self.sizes)
        leaf = int(np.searchsorted(ends, entry, side="right"))
        shape = self.leaves(np.zeros(ends[-1]))[leaf].shape
        within = entry - ends[leaf] + self.sizes[leaf]
        return leaf, tuple(int(index) for index in np.unravel_index(within, shape))

    def value_and_gradient(self, point: Vector) -> tuple[float, Vector]:
        value, gradient = self._run(self._value_and_grad, point)
        return float(value), np.asarray(gradient, float)

    def value(self, point: Vector) -> float:
        return self.value_and_gradient(point)[0]

    def curve(self, point: Vector, direction: Vector) -> Vector:
        """The Hessian at `point` times `direction`."""
        if self._has_forward_mode:
            try:
                return np.asarray(self._run(self._forward, point, direction), float)
            except (TypeError, NotImplementedError):  # a `custom_vjp` has none
                self._has_forward_mode = False
        return np.asarray(self._run(self._backward, point, direction), float)

    def holds_float32(self) -> bool:
        """Whether some of the function's data are float32, though the parameters are float64.

        JAX reuses its float32 copy of a NumPy array for as long as any program holds that copy.
        """
        with jax.enable_x64(True):
            data = jax.make_jaxpr(self._of_vector)(np.zeros(sum(self.sizes))).consts
        return self.wide and any(array.dtype == np.float32 for array in data)

    def _run(self, program: Callable[..., Any], *vectors: Vector) -> Any:
        with jax.enable_x64(self.wide or bool(jax.config.read("jax_enable_x64"))):
            dtype = jax.dtypes.canonicalize_dtype(float)
            with np.errstate(over="ignore"):
                return jax.device_get(program(*(vector.astype(dtype) for vector in vectors)))


def _of_vector(
    function: Function, name: str, tree: Any, like: list[np.ndarray], vector: Array
) -> Float[ArrayLike, ""]:
    leaves = []
    for leaf in like:
        part, vector = jnp.split(vector, [leaf.size * (1 + np.iscomplexobj(leaf))])
        entries = part[::2] + 1j * part[1::2] if np.iscomplexobj(leaf) else part
        leaves.append(entries.reshape(leaf.shape).astype(jax.dtypes.canonicalize_dtype(leaf.dtype)))
    value = function(tree.unflatten(leaves))
    if isinstance(value, tuple | list) or np.ndim(value):
        shapes = jax.tree.map(np.shape, value)
        raise InputError(f"{name} must return one number, not the shape {shapes}")
    return value


def _curvature_forward(function: Function, point: Array, direction: Array) -> Array:
    return jax.jvp(jax.grad(function), (point,), (direction,))[1]


def _curvature_backward(function: Function, point: Array, direction: Array) -> Array:
    return jax.vjp(jax.grad(function), point)[1](direction)[0]
