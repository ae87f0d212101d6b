"""Check a user's list or dict of feature matrices, and group it by speaker."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeGuard, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxnorm.errors import InputError, some, suggest
from jaxnorm.io.digital_silence import silent_frames, warn_of_silence
from jaxnorm.io.tables.groups import grouped
from jaxnorm.numerics.annotations import as_array, kind_of
from jaxnorm.numerics.rules import MASK, WEIGHTS

Value = TypeVar("Value")

# The keys are the user's. `Mapping` is invariant in them, so `Hashable` would refuse `str`.
Ragged = Sequence[np.ndarray] | Mapping[Any, np.ndarray]
# One value for each utterance: in the order of the features, or under the same keys.
Each = Sequence[Value] | Mapping[Any, Value] | np.ndarray

SCOPES = ("utterance", "speaker", "global")


class CheckedFeatures:
    """Finite float matrices of one width, with the names that messages call them by."""

    def __init__(self, features: Ragged) -> None:
        self.keyed = isinstance(features, Mapping)
        named = dict(features.items() if isinstance(features, Mapping) else enumerate(features))
        self.keys = list(named)
        self.names = [str(key) if self.keyed else f"utterance {key}" for key in named]
        matrices = list(map(checked_matrix, named.values(), self.names))
        # A matrix without frames has no width of its own: Kaldi stores it as 0 x 0.
        first = next((i for i, matrix in enumerate(matrices) if len(matrix)), 0)
        self.dims = matrices[first].shape[1] if matrices else 0
        for name, matrix in zip(self.names, matrices, strict=True):
            if len(matrix) and matrix.shape[1] != self.dims:
                raise InputError(
                    f"{name} has {matrix.shape[1]} dimensions but {self.names[first]} has "
                    f"{self.dims}; normalize each kind of feature on its own"
                )
        dtype = np.result_type(np.float32, *{matrix.dtype for matrix in matrices})
        self.matrices = [m.reshape(len(m), self.dims).astype(dtype, copy=False) for m in matrices]

    def each(self, values: Each[Value], what: str) -> list[Value]:
        """One of `values` for each utterance."""
        if isinstance(values, Mapping):
            pairs = zip(self.keys, self.names, strict=True)
            if missing := [name for key, name in pairs if key not in values]:
                near = suggest(missing[0], map(str, values.keys() - self.keys))
                raise InputError(f"no {what} for {some(missing)}{near or '; give one for each'}")
            return [values[key] for key in self.keys]
        if isinstance(values, str) or len(values) != len(self.keys):
            given = 1 if isinstance(values, str) else len(values)
            raise InputError(
                f"{given} values of {what} for {len(self.keys)} utterances; give one for each"
            )
        return list(values)

    def counts(self, values: int | Each[int], what: str, most: int) -> np.ndarray:
        """A whole number for each utterance, from one for all or one for each."""
        counts = np.asarray(
            self.each(values, what) if _is_each(values) else [values] * len(self.keys)
        )
        if bad := [count for count in np.unique(counts).tolist() if count not in range(most + 1)]:
            raise InputError(f"{what} is {bad[0]!r}; it must be a whole number from 0 to {most}")
        return counts.astype(np.int32)

    def masks(self, masks: Each[ArrayLike], *, weights: bool) -> list[np.ndarray]:
        """Boolean masks or, if `weights` are allowed and any are given, floats."""
        checked, rule = [], WEIGHTS if weights else MASK
        listed = self.each(masks, "fit mask")
        for name, given, matrix in zip(self.names, listed, self.matrices, strict=True):
            mask = as_array(f"the fit mask of {name}", given)
            if mask.shape != (len(matrix),) or kind_of(mask.dtype) == "?":
                raise InputError(
                    f"{name} has {len(matrix)} frames but its fit mask has shape {mask.shape} "
                    f"and type {mask.dtype}; give one truth value for each frame"
                )
            checked.append(mask := np.asarray(mask, matrix.dtype))
            if rule.holds and not (valid := rule.holds(mask)).all():
                raise InputError(
                    f"the fit mask of {name} is {mask[valid.argmin()]:g} at frame "
                    f"{valid.argmin()}; it must be {rule.wanted}"
                )
        binary = all(((mask == 0) | (mask == 1)).all() for mask in checked)
        return [mask != 0 for mask in checked] if binary else checked

    def heard(self, groups: Iterable[Sequence[int]]) -> list[np.ndarray] | None:
        """Masks that leave out digital silence, or None. A wholly silent group keeps its frames."""
        masks = [~silent_frames(x) for x in self.matrices]
        for members in groups:
            if not any(masks[index].any() for index in members):
                for index in members:
                    masks[index][:] = True
        names = [name for name, mask in zip(self.names, masks, strict=True) if not mask.all()]
        warn_of_silence(names)
        return masks if names else None

    def heard_matrices(self) -> list[np.ndarray]:
        masks = self.heard([range(len(self.matrices))])
        pairs = zip(self.matrices, masks or (), strict=False)
        return [x[mask] for x, mask in pairs] if masks else self.matrices

    def groups(
        self, speakers: Each[Hashable] | None, per: str | None
    ) -> list[tuple[str, list[int]]]:
        """The name and members of each group that shares a normalizer."""
        per = per or ("utterance" if speakers is None else "speaker")
        if per not in SCOPES:
            raise InputError(f"per is {per!r}; it must be one of {', '.join(SCOPES)}")
        if per == "utterance":
            return [(name, [index]) for index, name in enumerate(self.names)]
        if per == "global":
            return [("all utterances", list(range(len(self.keys))))]
        if speakers is None:
            raise InputError("normalizing per speaker needs each utterance's speaker; give them")
        speaker_of = self.each(speakers, "speaker")
        members = grouped(range(len(speaker_of)), lambda index: speaker_of[index])
        return [(f"speaker {speaker}", indices) for speaker, indices in members.items()]

    def like_input(self, matrices: Sequence[np.ndarray]) -> Ragged:
        """`matrices` as a dict if the features were one, else as a list."""
        return dict(zip(self.keys, matrices, strict=True)) if self.keyed else list(matrices)


def _is_each(values: int | Each[int]) -> TypeGuard[Each[int]]:
    return isinstance(values, Mapping) or np.ndim(values) > 0


def checked_matrix(values: ArrayLike, name: str) -> np.ndarray:
    """`values` as a finite `[frames, dims]` matrix, in the precision that JAX will use."""
    try:
        given = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; give a matrix") from None
    if given.dtype.kind not in "fiub":
        raise InputError(f"{name} holds {given.dtype} values; give real numbers")
    if given.shape == (0,):
        given = given.reshape(0, 0)
    if given.ndim != 2 or (len(given) and not given.shape[1]):
        raise InputError(
            f"{name} has shape {given.shape}; give a list or dict of [frames, dims] matrices"
        )
    wide = given.dtype == np.float64 and jax.config.read("jax_enable_x64")
    with np.errstate(over="ignore"):
        matrix = given.astype(np.float64 if wide else np.float32, copy=False)
    if not np.isfinite(matrix).all():
        frame, dim = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"{name}: frame {frame}, dimension {dim} is {given[frame, dim]}, which is not a "
            f"finite {matrix.dtype}; repair or remove the utterance"
        )
    return matrix
