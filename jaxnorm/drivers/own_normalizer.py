"""Run a user's `function(x, mask) -> y` on each group of frames.

The result must equal that of a plain call on the group's frames, which is how a NumPy function is
run. Called so, a JAX function would compile each of its operations anew for every length. If there
are many lengths it is therefore jitted, and its input padded to a few lengths, as long as trials
show the same results. Nothing compiled is kept, as the function may read values that change.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxnorm.errors import InputError, shortened
from jaxnorm.numerics.annotations import kind_of
from jaxnorm.parallel.batching import bucket
from jaxnorm.progress import tracked

# It may annotate its frames and mask as arrays of NumPy or of JAX.
OwnFunction = Callable[[Any, Any], object]
Matrix = Float[np.ndarray, "frames dims"]

_FEW_LENGTHS = 4
_LEAST_FRAMES = 256
# What rounding may change, as a share of a column's largest value.
_ROUNDING = 1e-5


class Group(NamedTuple):
    """Frames that are normalized together, and those of them to learn from."""

    name: str
    x: Matrix
    mask: Bool[np.ndarray, " frames"]


def name_of(function: OwnFunction) -> str:
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__qualname__", type(function).__qualname__)


def run_on_groups(function: OwnFunction, groups: Sequence[Group]) -> list[Matrix]:
    """The function's result for each group, all finite and of one width."""
    call = _PlainCall(function)
    shortest, *others = order = sorted(range(len(groups)), key=lambda i: len(groups[i].x))
    results = {shortest: call(groups[shortest])}
    many_lengths = len({len(group.x) for group in groups}) > _FEW_LENGTHS
    quick = _QuickCall(function) if call.uses_jax and many_lengths else None
    # A function that draws NumPy's random numbers, say, is not the same once compiled.
    if quick and not _agree(quick.unpadded(groups[shortest]), results[shortest]):
        quick = None
    for index in tracked(others, f"running {call.name}"):
        y = quick(groups[index]) if quick else None
        results[index] = call(groups[index]) if y is None else y
    for index in order:
        if results[index].shape[1] != results[shortest].shape[1]:
            raise InputError(
                f"{call.name} returns {results[index].shape[1]} dimensions for "
                f"{groups[index].name} but {results[shortest].shape[1]} for "
                f"{groups[shortest].name}; the width must be the same for all"
            )
        _refuse_blanking(call, groups[index], results[index])
    return [results[index] for index in range(len(groups))]


class _PlainCall:
    """The function on a group's own frames, with errors that name both."""

    def __init__(self, function: OwnFunction) -> None:
        self.function, self.name = function, f"the normalizer {name_of(function)}"
        self.uses_jax = self.needs_jax_arrays = False

    def __call__(self, group: Group) -> Matrix:
        try:
            result = self._run(group)
        except Exception as error:
            cause = shortened(str(error).partition("\n")[0])
            raise InputError(
                f"{self.name} failed on {group.name}: {type(error).__name__}: {cause}"
            ) from error
        self.uses_jax = isinstance(result, jax.Array)
        if fault := _fault(result, group):
            raise InputError(f"{self.name}, on {group.name}, {fault}")
        return np.array(result, group.x.dtype)

    def _run(self, group: Group) -> object:
        """Call it on copies, which it may overwrite: NumPy arrays, or JAX's if it uses `.at`."""
        if not self.needs_jax_arrays:
            try:
                return self.function(group.x.copy(), group.mask.copy())
            except AttributeError as error:
                if not isinstance(error.obj, np.ndarray):
                    raise
            except jax.errors.TracerArrayConversionError:
                pass
            self.needs_jax_arrays = True
        return self.function(jnp.array(group.x), jnp.array(group.mask))


def _fault(result: object, group: Group) -> str | None:
    """What is wrong with a result, as the end of a sentence."""
    if not hasattr(result, "__array__"):
        return f"returns a {type(result).__name__}; return one [frames, dims] array"
    y = np.asarray(result)
    if kind_of(y.dtype) == "?":
        return f"returns {y.dtype} values; return real numbers"
    if y.ndim != 2 or len(y) != len(group.x) or not y.shape[1]:
        return (
            f"returns shape {y.shape} for frames of shape {group.x.shape}; "
            "return a row for every frame, whatever the mask"
        )
    with np.errstate(over="ignore"):
        finite = np.isfinite(y.astype(group.x.dtype, copy=False))
    if np.ma.is_masked(result):
        return "returns a masked array; return a value for every frame, whatever the mask"
    if not finite.all():
        frame, dim = np.argwhere(~finite)[0]
        return f"returns {y[frame, dim]} at frame {frame}, dimension {dim}; it must be finite"
    return None


def _refuse_blanking(call: _PlainCall, group: Group, y: Matrix) -> None:
    """Refuse a function that fills the frames outside the mask with a constant, such as 0."""
    inside, outside = y[group.mask], y[~group.mask]
    if not len(outside):
        return
    suspect = (outside == outside[0]).all(axis=0) & (inside != inside[0]).any(axis=0)
    if not suspect.any():
        return
    # Clipping can also give a constant. To tell, copy a frame from inside the mask to the frames
    # outside it: if they still give the constant, the function ignores their values.
    distance = np.where(suspect, np.abs(inside - outside[0]), 0)
    frame, dim = np.unravel_index(distance.argmax(), distance.shape)
    moved = np.where(group.mask[:, None], group.x, group.x[group.mask][frame])
    if (call(group._replace(x=moved))[~group.mask, dim] == outside[0, dim]).all():
        raise InputError(
            f"{call.name} sets the frames of {group.name} outside the mask to "
            f"{outside[0, dim]:g}. With fit_masks, learn from the frames in the mask and normalize "
            "them all, as in jaxnorm.fit_mvn(x, mask).apply(x)"
        )


class _QuickCall:
    """The compiled function, for groups of rising length. None means: use the plain call."""

    def __init__(self, function: OwnFunction) -> None:
        # JAX keys its caches by the function, so this must be a new one.
        self.compiled = jax.jit(lambda x, mask: function(x, mask))
        self.pads = True
        self.tried_lengths: set[int] = set()

    def __call__(self, group: Group) -> Matrix | None:
        length = bucket(len(group.x) + 1, least=_LEAST_FRAMES)
        if length not in self.tried_lengths:
            # The shortest group of each padded length puts padding to the test.
            self.tried_lengths.add(length)
            y = self.unpadded(group)
            self.pads = self.pads and y is not None and self._reads_mask(group)
            self.pads = self.pads and _agree(self._padded(group, length), y)
            return y
        y = self._padded(group, length) if self.pads else None
        return self.unpadded(group) if y is None else y

    def unpadded(self, group: Group) -> Matrix | None:
        try:
            result = self.compiled(group.x, group.mask)
        except Exception:  # if it is not the tracing that failed, the plain call will say so
            return None
        return None if _fault(result, group) else np.array(result, group.x.dtype)

    def _reads_mask(self, group: Group) -> bool:
        program = self.compiled.trace(group.x, group.mask).jaxpr.jaxpr
        return any(used is program.invars[1] for step in program.eqns for used in step.invars)

    def _padded(self, group: Group, length: int) -> Matrix | None:
        """The result, if it is the same under two paddings that differ in value and in length."""
        frames, beyond = len(group.x), 2 * np.abs(group.x).max() + 1
        results = []
        for extra, filler in ((length - frames, beyond), (length - frames + 1, -beyond)):
            x = np.pad(group.x, ((0, extra), (0, 0)), constant_values=filler)
            results.append(self.unpadded(Group(group.name, x, np.pad(group.mask, (0, extra)))))
        high, low = (None if y is None else y[:frames] for y in results)
        return high if _agree(high, low) else None


def _agree(a: Matrix | None, b: Matrix | None) -> bool:
    if a is None or b is None or a.shape != b.shape:
        return False
    rounding = _ROUNDING * np.finfo(a.dtype).eps / np.finfo(np.float32).eps
    return bool((np.abs(a - b) <= rounding * np.abs(b).max(axis=0)).all())
