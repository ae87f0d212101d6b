"""Normalize lists and dicts of NumPy matrices of any lengths. Padding stays inside."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Generic, NamedTuple, TypedDict, TypeVar, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxnorm.drivers.ragged import CheckedFeatures, Each, Ragged
from jaxnorm.errors import InputError, some, warn
from jaxnorm.normalize import smoothing
from jaxnorm.normalize.fitted import Normalizer, apply_masked
from jaxnorm.normalize.methods import METHODS, Reference, find_method
from jaxnorm.parallel.batching import bucket, map_padded, pad_stack

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

_MOST_STEPS = 1000
_MOST_COMPONENTS = 256
_APPLY_FRAMES = 4096


class _Options(TypedDict, total=False):
    speakers: Each[Hashable] | None
    per: str | None
    reference: Reference | None
    fit_masks: Each[ArrayLike] | None
    arma: int | Each[int]
    steps: int | Each[int]
    components: int
    window: int


class _Group(NamedTuple, Generic[Value]):
    """The pooled frames that share a normalizer, and those of them to fit it on."""

    x: Value
    fit_mask: Value | None


@overload
def normalize_utterances(
    features: Mapping[Key, np.ndarray], method: str, **options: Unpack[_Options]
) -> dict[Key, np.ndarray]: ...
@overload
def normalize_utterances(
    features: Sequence[np.ndarray], method: str, **options: Unpack[_Options]
) -> list[np.ndarray]: ...
def normalize_utterances(
    features: Ragged,
    method: str,
    *,
    speakers: Each[Hashable] | None = None,
    per: str | None = None,
    reference: Reference | None = None,
    fit_masks: Each[ArrayLike] | None = None,
    arma: int | Each[int] = 0,
    steps: int | Each[int] = 5,
    components: int = 2,
    window: int = 600,
) -> Ragged:
    """Normalize a list or dict of `[frames, dims]` matrices, and return the same kind.

    Args:
        method: a name in `normalize.methods.METHODS`.
        speakers: each utterance's speaker, in order or by key.
        per: "utterance", "speaker" or "global"; by default speaker if `speakers` is given.
            "sliding-mvn" always works within an utterance.
        reference: what "heq" and "transport" map to, from `fit_reference`; by default, all of
            `features` pooled.
        fit_masks: for each utterance, the frames to fit on. All frames are normalized.
        arma: the order of ARMA smoothing afterwards, for all utterances or for each.
        steps: the EM steps of "double-gaussian", for all utterances or for each.
        components: the Gaussians of "double-gaussian".
        window: the frames in the window of "sliding-mvn".
    """
    form, data = find_method(method), CheckedFeatures(features)
    sizes = _sizes(method, components=components, window=window)
    orders = data.counts(arma, "arma", smoothing.MAX_ORDER)
    own_steps = data.counts(steps, "steps", _MOST_STEPS)
    if fit_masks is not None and not form.fit:
        raise InputError(f"{method} has no fitted form; leave out fit_masks")
    masks = None if fit_masks is None else data.masks(fit_masks)
    groups = data.groups(speakers, per if form.fit else "utterance")
    _warn_of_empty(data)
    groups = [(name, own) for name, own in groups if any(len(data.matrices[i]) for i in own)]
    if not groups:
        return data.like_input(data.matrices)
    if mixed := [name for name, own in groups if len(set(own_steps[own])) > 1]:
        raise InputError(f"the utterances of {some(mixed)} share a normalizer; give equal steps")
    items = [
        _Group(_pool(data.matrices, own), _pool(masks, own) if masks else None) for _, own in groups
    ]
    if masks and (unfitted := [name for name, own in groups if not _pool(masks, own).any()]):
        warn(f"no frames to fit on, so left unchanged: {some(unfitted)}")
    if form.fit_reference and reference is None:
        reference = fit_reference(data.matrices, method)
    outputs = map_padded(
        _normalize,
        items,
        shared=_checked_reference(reference, method, data.dims),
        settings=own_steps[[own[0] for _, own in groups]],
        least=_least_frames(method, data.dims),
        method=method,
        **sizes,
    )
    results = list(data.matrices)
    for (_, own), output in zip(groups, outputs, strict=True):
        for index, part in zip(own, _split(output, [results[i] for i in own]), strict=True):
            results[index] = part
    return _finish(data, results, orders)


def fit_reference(features: Ragged, method: str) -> Reference | None:
    """What "heq" or "transport" maps to, from all frames pooled. None for other methods."""
    describe = find_method(method).fit_reference
    if describe is None:
        return None
    x, mask = _pooled_frames(CheckedFeatures(features))
    return jax.device_get(describe(x, mask))


def fit_normalizer(
    features: Ragged,
    method: str,
    *,
    reference: Reference | None = None,
    steps: int = 5,
    components: int = 2,
) -> Normalizer:
    """One normalizer for all frames pooled, to save or to give to `apply_normalizer`."""
    form, data = find_method(method), CheckedFeatures(features)
    if not form.fit:
        raise InputError(f"{method} has no fitted form; use mvn, or normalize the data directly")
    if form.fit_reference and reference is None:
        raise InputError(f"fitting {method} needs a reference to map to; fit one on other data")
    x, mask = _pooled_frames(data)
    options = _options(
        method,
        reference=_checked_reference(reference, method, data.dims),
        steps=data.counts(steps, "steps", _MOST_STEPS)[0],
        **_sizes(method, components=components),
    )
    return jax.device_get(form.fit(x, mask, **options))


@overload
def apply_normalizer(
    normalizer: Normalizer, features: Mapping[Key, np.ndarray], *, arma: int | Each[int] = 0
) -> dict[Key, np.ndarray]: ...
@overload
def apply_normalizer(
    normalizer: Normalizer, features: Sequence[np.ndarray], *, arma: int | Each[int] = 0
) -> list[np.ndarray]: ...
def apply_normalizer(
    normalizer: Normalizer, features: Ragged, *, arma: int | Each[int] = 0
) -> Ragged:
    """Apply a fitted normalizer to a list or dict of matrices, and return the same kind."""
    data = CheckedFeatures(features)
    orders = data.counts(arma, "arma", smoothing.MAX_ORDER)
    _warn_of_empty(data)
    if not any(map(len, data.matrices)):
        return data.like_input(data.matrices)
    _check_width(normalizer, "normalizer", data.dims)
    frames = np.concatenate(data.matrices)
    blocks = np.split(frames, range(_APPLY_FRAMES, len(frames), _APPLY_FRAMES))
    outputs = map_padded(_apply, blocks, shared=normalizer, least=_APPLY_FRAMES)
    return _finish(data, _split(np.concatenate(outputs), data.matrices), orders)


def _options(method: str, **given: Value) -> dict[str, Value]:
    """Those of the options that the method takes, so that the others cause no compilation."""
    return {name: value for name, value in given.items() if name in METHODS[method].options}


def _least_frames(method: str, dims: int) -> int:
    """The shortest padded length. A longer one saves compilations where frames are cheap."""
    if method == "transport":
        return max(1024, 4 * dims)  # few rows to a batch, as each holds `dims` x `dims` matrices
    return 256 if method == "double-gaussian" or dims > 64 else 1024


def _sizes(method: str, **sizes: int) -> dict[str, int]:
    for name, size in sizes.items():
        most = _MOST_COMPONENTS if name == "components" else 2**30
        if not isinstance(size, int | np.integer) or not 1 <= size <= most:
            raise InputError(f"{name} is {size!r}; it must be a whole number from 1 to {most}")
    return _options(method, **sizes)


def _checked_reference(reference: Reference | None, method: str, dims: int) -> Reference | None:
    describe = METHODS[method].fit_reference
    if describe is None:
        if reference is not None:
            raise InputError(f"{method} maps to no reference; leave it out")
        return None
    wanted = type(jax.eval_shape(describe, np.zeros((1, dims), np.float32)))
    if reference is None or not isinstance(reference, wanted):
        raise InputError(
            f"{method} needs a {wanted.__name__} as its reference, not a "
            f"{type(reference).__name__}; fit the reference with the same method"
        )
    _check_width(reference, "reference", dims)
    return reference


def _check_width(fitted: Normalizer | Reference, what: str, dims: int) -> None:
    width = jax.tree.leaves(fitted)[0].shape[-1]
    if width != dims:
        raise InputError(
            f"the {what} is for {width} dimensions but the features have {dims}; "
            "fit it on the same kind of features"
        )


def _warn_of_empty(data: CheckedFeatures) -> None:
    if empty := [name for name, x in zip(data.names, data.matrices, strict=True) if not len(x)]:
        warn(f"no frames, so kept empty: {some(empty)}")


def _pool(arrays: Sequence[np.ndarray], members: Sequence[int]) -> np.ndarray:
    return arrays[members[0]] if len(members) == 1 else np.concatenate([arrays[i] for i in members])


def _split(pooled: np.ndarray, like: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Writable parts of `pooled`, without its padding, as long as those of `like`."""
    ends = np.cumsum([len(x) for x in like])
    *parts, _padding = np.split(pooled, ends)
    return [part.copy() for part in parts]


def _pooled_frames(data: CheckedFeatures) -> tuple[np.ndarray, np.ndarray]:
    frames = sum(map(len, data.matrices))
    if not frames:
        raise InputError("there are no frames to fit on; give at least one")
    length = bucket(frames, fine=True)
    (padded,) = pad_stack([np.concatenate(data.matrices)], 1, length)
    return padded, np.arange(length) < frames


def _finish(data: CheckedFeatures, results: list[np.ndarray], orders: np.ndarray) -> Ragged:
    """Smooth the normalized matrices, and return them as the user gave them."""
    if orders.any():
        outputs = map_padded(_arma, results, settings=orders, least=1024)
        results = [y[: len(x)].copy() for x, y in zip(results, outputs, strict=True)]
    if lost := [n for n, y in zip(data.names, results, strict=True) if not np.isfinite(y).all()]:
        raise InputError(
            f"normalizing {some(lost)} gives NaN or infinity; scale down values of extreme size, "
            "and fit any stored normalizer or reference again"
        )
    return data.like_input(results)


def _normalize(
    reference: Reference | None,
    item: _Group[Array],
    mask: Array,
    steps: Array,
    *,
    method: str,
    **sizes: int,
) -> Array:
    form, (x, fit_mask) = METHODS[method], item
    options = _options(method, reference=reference, steps=steps, **sizes)
    if fit_mask is None or form.fit is None:
        return form.normalize(x, mask, **options)
    y = apply_masked(form.fit(x, fit_mask, **options), x, mask)
    return jnp.where(fit_mask.any(), y, x)


def _apply(normalizer: Normalizer, x: Array, _mask: Array, _setting: None) -> Array:
    return normalizer.apply(x)


def _arma(_shared: None, x: Array, mask: Array, order: Array) -> Array:
    return smoothing.arma(x, mask, order=order)
