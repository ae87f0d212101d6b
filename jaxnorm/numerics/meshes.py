"""Calls on a mesh whose axes are explicit, as those of `jax.make_mesh` are.

There every sort, gather and loop must say how its result is split. We leave that to XLA instead:
the axes are automatic inside a call, and explicit again outside it.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import ParamSpec, TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec, reshard, use_abstract_mesh

P = ParamSpec("P")
T = TypeVar("T")


def call_on_any_mesh(function: Callable[..., T], /, *args: object, **kwargs: object) -> T:
    """`function(*args, **kwargs)`. An axis that `vmap` maps over stays split as it was."""
    arrays = [leaf for leaf in jax.tree.leaves((args, kwargs)) if isinstance(leaf, jax.Array)]
    placed = [array for array in arrays if _mesh_of(array).explicit_axes]
    if not placed:
        return function(*args, **kwargs)
    mesh = _mesh_of(placed[0])
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    args, kwargs = jax.tree.map(partial(_moved_to, automatic, ()), (args, kwargs))
    with use_abstract_mesh(automatic):
        result = function(*args, **kwargs)
    return jax.tree.map(partial(_moved_to, mesh, placed), result)


def on_any_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """The same as a decorator, for public functions that are not `checked`."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        return call_on_any_mesh(function, *args, **kwargs)

    return wrapper


def _mesh_of(array: jax.Array) -> AbstractMesh:
    return jax.typeof(array).sharding.mesh


def _moved_to(mesh: AbstractMesh, arguments: Sequence[jax.Array], leaf: object) -> object:
    if not isinstance(leaf, jax.Array) or _mesh_of(leaf).empty:
        return leaf
    if not isinstance(leaf, jax.core.Tracer) and not isinstance(leaf.sharding, jax.NamedSharding):
        # No argument on the mesh went into it. It lies on one device, and its type must say so.
        return leaf.addressable_data(0)
    with use_abstract_mesh(mesh):
        return reshard(leaf, _split_of(leaf.shape, arguments))


def _split_of(shape: tuple[int, ...], arguments: Sequence[jax.Array]) -> PartitionSpec:
    """That of an argument whose split axes the result begins with, as normalized frames do."""
    for argument in arguments:
        parts = jax.typeof(argument).sharding.spec
        leading = max((axis + 1 for axis, part in enumerate(parts) if part), default=0)
        if leading and shape[:leading] == argument.shape[:leading]:
            return PartitionSpec(*parts[:leading])
    return PartitionSpec()
