"""Normalize lists and dicts of NumPy matrices of any lengths. Padding stays inside."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypedDict, TypeVar, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxnorm.drivers.normalizer_prior import placed_points
from jaxnorm.drivers.own_normalizer import Group, OwnFunction, name_of, run_on_groups
from jaxnorm.drivers.ragged import SCOPES, CheckedFeatures, Each, Ragged
from jaxnorm.errors import InputError, some, warn
from jaxnorm.normalize import smoothing
from jaxnorm.normalize.fitted import Normalizer, apply_masked
from jaxnorm.normalize.methods import METHODS, Reference, find_method, fit_toward, options_of
from jaxnorm.normalize.moments import fit_mvn
from jaxnorm.normalize.prior import PRIOR_FRAMES, NormalizerPrior, with_points
from jaxnorm.numerics.masking import masked
from jaxnorm.parallel.batching import bucket, map_padded, pad_stack

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")

_MOST_STEPS = 1000
_MOST_COMPONENTS = 256
_APPLY_FRAMES = 4096
_DEFAULTS = {"steps": 5, "components": 2, "window": 600}


class _Options(TypedDict, total=False):
    speakers: Each[Hashable] | None
    per: str | None
    reference: Reference | Normalizer | None
    fit_masks: Each[ArrayLike] | None
    arma: int | Each[int]
    steps: int | Each[int]
    components: int
    window: int
    prior: NormalizerPrior | None
    prior_frames: float


class _Group(NamedTuple, Generic[Value]):
    """The pooled frames that share a normalizer, and those of them to fit it on."""

    x: Value
    fit_mask: Value | None


class _Shared(NamedTuple):
    reference: Any
    prior_frames: float


@overload
def normalize_utterances(
    features: Mapping[Key, np.ndarray], method: str | OwnFunction, **options: Unpack[_Options]
) -> dict[Key, np.ndarray]: ...
@overload
def normalize_utterances(
    features: Sequence[np.ndarray], method: str | OwnFunction, **options: Unpack[_Options]
) -> list[np.ndarray]: ...
def normalize_utterances(
    features: Ragged,
    method: str | OwnFunction,
    *,
    speakers: Each[Hashable] | None = None,
    per: str | None = None,
    reference: Reference | Normalizer | None = None,
    fit_masks: Each[ArrayLike] | None = None,
    arma: int | Each[int] = 0,
    steps: int | Each[int] = 5,
    components: int = 2,
    window: int = 600,
    prior: NormalizerPrior | None = None,
    prior_frames: float = PRIOR_FRAMES,
) -> Ragged:
    """Normalize utterances of any lengths, each by itself or with the others of its speaker.

    An option that the method does not take gets a `DataWarning`. So does digital silence, whose
    frames are normalized but not learned from.

    Args:
        features: a list or dict of `[frames, dims]` matrices.
        method: "cmn", "mvn", "sliding-mvn", "gaussianize", "double-gaussian", "heq" or "transport";
            or your own `function(x, mask) -> y`, in NumPy or JAX. It gets each group's frames and
            a boolean mask of those to learn from, and returns a row of any width for every frame.
        speakers: each utterance's speaker, in order or by key.
        per: "utterance", "speaker" or "global"; by default speaker if `speakers` is given.
            "sliding-mvn" always works within an utterance.
        reference: what "heq" and "transport" map to, from `fit_reference`; by default, all of
            `features` pooled. The other methods take what `fit_normalizer` gives for other data,
            and then map to that data in place of a standard distribution.
        fit_masks: for each utterance, the frames to fit on or, for a named method, their weights.
            All frames are normalized.
        arma: the order of ARMA smoothing afterwards, for all utterances or for each.
        steps: the EM steps of "double-gaussian", for all utterances or for each.
        components: the Gaussians of "double-gaussian".
        window: the frames in the window of "sliding-mvn".
        prior: from `fit_normalizer_prior`, for short groups to lean on, as in `with_prior`.
        prior_frames: the frames that it counts as.

    Returns:
        The normalized NumPy matrices, in a list or dict like `features`.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import normalize_utterances
        >>> features = {"a1": np.array([[1.0], [2.0]]), "a2": np.array([[4.0], [9.0]])}
        >>> speakers = {"a1": "ann", "a2": "ann"}
        >>> print(normalize_utterances(features, "cmn", speakers=speakers)["a1"].T)
        [[-3. -2.]]
        >>> def remove_median(x, mask):
        ...     return x - np.median(x[mask], axis=0)
        >>> print(normalize_utterances(features, remove_median, speakers=speakers)["a1"].T)
        [[-2. -1.]]
    """
    within_utterances = not callable(method) and not find_method(method).fit
    data = CheckedFeatures(features)
    sizes = _sizes(method, components=components, window=window)
    orders = data.counts(arma, "arma", smoothing.MAX_ORDER)
    steps_of = data.counts(steps, "steps", _MOST_STEPS)
    _warn_of_unused(method, steps=steps_of, components=components, window=window)
    if callable(method) and reference is not None:
        raise InputError(f"{name_of(method)} is given no reference; leave it out")
    if fit_masks is not None and within_utterances:
        raise InputError(f"{method} has no fitted form; leave out fit_masks")
    if prior is not None:
        _check_prior(prior, prior_frames, method, data.dims)
    masks = None if fit_masks is None else data.masks(fit_masks, weights=not callable(method))
    groups = data.groups(
        speakers, "utterance" if within_utterances and per in (None, *SCOPES) else per
    )
    _warn_of_empty(data)
    groups = [group for group in groups if any(len(data.matrices[i]) for i in group[1])]
    if not groups:
        return data.like_input(data.matrices)
    names, members = zip(*groups, strict=True)
    if mixed := [name for name, group in groups if len(set(steps_of[group])) > 1]:
        raise InputError(f"the utterances of {some(mixed)} share a normalizer; give equal steps")
    if heard := data.heard(members):
        masks = list(map(np.multiply, masks, heard)) if masks else heard
    items = [
        _Group(_pool(data.matrices, group), _pool(masks, group) if masks else None)
        for group in members
    ]
    if masks and (unfitted := [name for name, group in groups if not _pool(masks, group).any()]):
        warn(f"these have no frames to estimate from, and are left unchanged: {some(unfitted)}")
    if callable(method):
        outputs = _by_own_function(method, names, items)
    else:
        if reference is None:
            reference = fit_reference(data.matrices, method)
        outputs = map_padded(
            _normalize,
            items,
            shared=_Shared(checked_reference(reference, method, data.dims), prior_frames),
            settings=(
                steps_of[[group[0] for group in members]],
                prior and placed_points(prior, items),
            ),
            least=_least_frames(method, data.dims),
            method=method,
            **sizes,
        )
    results = [np.zeros((0, outputs[0].shape[1]), x.dtype) for x in data.matrices]
    for group, output in zip(members, outputs, strict=True):
        parts = _split(output, [data.matrices[i] for i in group])
        for index, part in zip(group, parts, strict=True):
            results[index] = part
    return _finish(data, results, orders)


def _by_own_function(
    function: OwnFunction, names: Sequence[str], items: Sequence[_Group[np.ndarray]]
) -> list[np.ndarray]:
    """The function's result for each group. One with no frames to fit on stays as it is."""
    groups = [
        Group(name, x, np.ones(len(x), bool) if mask is None else mask)
        for name, (x, mask) in zip(names, items, strict=True)
    ]
    fitted = [group for group in groups if group.mask.any()]
    found = run_on_groups(function, fitted) if fitted else []
    unfitted = [group.name for group in groups if not group.mask.any()]
    if found and unfitted and found[0].shape[1] != groups[0].x.shape[1]:
        raise InputError(
            f"{name_of(function)} changes the width, so {some(unfitted)} cannot be left unchanged; "
            "give each some frames to fit on"
        )
    outputs = iter(found)
    return [next(outputs) if group.mask.any() else group.x for group in groups]


def fit_reference(features: Ragged, method: str) -> Reference | None:
    """What "heq" or "transport" maps to, from all frames pooled.

    Args:
        features: a list or dict of `[frames, dims]` matrices, usually the training data.
        method: a name that `normalize_utterances` takes.

    Returns:
        A `QuantileMap` for "heq", a `Gaussian` for "transport", and None for the other methods.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_reference, normalize_utterances
        >>> features = {"a1": np.array([[1.0], [2.0]]), "a2": np.array([[4.0], [9.0]])}
        >>> reference = fit_reference(features, "heq")
        >>> new = np.array([[70.0], [10.0], [30.0], [20.0]])
        >>> print(normalize_utterances([new], "heq", reference=reference)[0].round(2).T)
        [[9. 1. 4. 2.]]
    """
    describe = find_method(method).fit_reference
    if describe is None:
        return None
    x, mask = _pooled_frames(CheckedFeatures(features))
    return jax.device_get(describe(x, mask))


def fit_normalizer(
    features: Ragged,
    method: str,
    *,
    reference: Reference | Normalizer | None = None,
    steps: int = 5,
    components: int = 2,
) -> Normalizer:
    """One normalizer for all frames pooled, to save or to give to `apply_normalizer`.

    Args:
        features: a list or dict of `[frames, dims]` matrices.
        method: a name that `normalize_utterances` takes, but for "sliding-mvn".
        reference: what "heq" and "transport" map to, from `fit_reference` on other data. The other
            methods may take what this function gave for other data, and then map to that data.
        steps: the EM steps of "double-gaussian".
        components: the Gaussians of "double-gaussian".

    Returns:
        The method's fitted form, with NumPy arrays.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_normalizer
        >>> features = {"a1": np.array([[1.0], [2.0]]), "a2": np.array([[4.0], [9.0]])}
        >>> fitted = fit_normalizer(features, "mvn")
        >>> print(fitted.mean, fitted.scale.round(2))
        [4.] [3.08]
    """
    form, data = find_method(method), CheckedFeatures(features)
    if form.fit_reference and reference is None:
        raise InputError(f"fitting {method} needs a reference to map to; fit one on other data")
    x, mask = _pooled_frames(data)
    fitted = fit_toward(
        checked_reference(reference, method, data.dims),
        method,
        x,
        mask,
        steps=data.counts(steps, "steps", _MOST_STEPS)[0],
        **_sizes(method, components=components),
    )
    _warn_of_unused(method, steps=steps, components=components)
    return jax.device_get(fitted)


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
    """Apply a fitted normalizer to utterances of any lengths.

    Args:
        normalizer: from `fit_normalizer`, or from a function such as `fit_mvn`.
        features: a list or dict of `[frames, dims]` matrices.
        arma: the order of ARMA smoothing afterwards, for all utterances or for each.

    Returns:
        The normalized NumPy matrices, in a list or dict like `features`.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import apply_normalizer, fit_normalizer
        >>> features = {"a1": np.array([[1.0], [2.0]]), "a2": np.array([[4.0], [9.0]])}
        >>> fitted = fit_normalizer(features, "cmn")
        >>> print(apply_normalizer(fitted, [np.array([[4.0], [10.0]])])[0].T)
        [[0. 6.]]
    """
    if not hasattr(normalizer, "apply"):
        raise InputError(
            f"normalizer is a {type(normalizer).__name__}; give what fit_normalizer returns"
        )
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


def _warn_of_unused(method: str | OwnFunction, **given: int | np.ndarray) -> None:
    for option in given.keys() - options_of(method, **given):
        if np.any(given[option] != _DEFAULTS[option]):
            takers = [name for name, form in METHODS.items() if option in form.options]
            name = name_of(method) if callable(method) else method
            warn(f"{name} takes no {option}, which is for {some(takers)}; it has no effect")


def _least_frames(method: str, dims: int) -> int:
    """The shortest padded length. A longer one saves compilations where frames are cheap."""
    if method == "transport":
        return max(1024, 4 * dims)  # few rows to a batch, as each holds `dims` x `dims` matrices
    return 256 if method in ("gaussianize", "double-gaussian") or dims > 64 else 1024


def _sizes(method: str | OwnFunction, **sizes: int) -> dict[str, int]:
    for name, size in sizes.items():
        most = _MOST_COMPONENTS if name == "components" else 2**30
        if not isinstance(size, int | np.integer) or not 1 <= size <= most:
            raise InputError(f"{name} is {size!r}; it must be a whole number from 1 to {most}")
    return options_of(method, **sizes)


def checked_reference(reference: Value | None, method: str, dims: int) -> Value | None:
    form = METHODS[method]
    if reference is None and not form.fit_reference:
        return None
    if not (describe := form.fit_reference or form.fit):
        raise InputError(f"{method} maps to no reference; leave it out")
    wanted = type(jax.eval_shape(describe, np.zeros((1, dims), np.float32)))
    if reference is None or not isinstance(reference, wanted):
        raise InputError(
            f"{method} needs a {wanted.__name__} as its reference, not a "
            f"{type(reference).__name__}; fit the reference with the same method"
        )
    _check_width(reference, "reference", dims)
    return reference


def _check_prior(
    prior: NormalizerPrior, frames: float, method: str | OwnFunction, dims: int
) -> None:
    if callable(method) or not find_method(method).fit:
        name = name_of(method) if callable(method) else method
        raise InputError(f"{name} has no fitted form, so it takes no prior; leave it out")
    if not isinstance(prior, NormalizerPrior):
        raise InputError(f"prior is a {type(prior).__name__}; give that of fit_normalizer_prior")
    if not isinstance(frames, int | float | np.number) or not 0 <= frames < np.inf:
        raise InputError(f"prior_frames is {frames!r}; it must be 0 or more, and finite")
    _check_width(prior, "prior", dims)


def _check_width(fitted: object, what: str, dims: int) -> None:
    width = jax.tree.leaves(fitted)[0].shape[-1]
    if width != dims:
        raise InputError(
            f"the {what} is for {width} dimensions but the features have {dims}; "
            "fit it on the same kind of features"
        )


def _warn_of_empty(data: CheckedFeatures) -> None:
    if empty := [name for name, x in zip(data.names, data.matrices, strict=True) if not len(x)]:
        warn(f"these utterances have no frames, and stay empty: {some(empty)}")


def _pool(arrays: Sequence[np.ndarray], members: Sequence[int]) -> np.ndarray:
    return arrays[members[0]] if len(members) == 1 else np.concatenate([arrays[i] for i in members])


def _split(pooled: np.ndarray, like: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Writable parts of `pooled`, without its padding, as long as those of `like`."""
    ends = np.cumsum([len(x) for x in like])
    *parts, _padding = np.split(pooled, ends)
    return [part.copy() for part in parts]


def _pooled_frames(data: CheckedFeatures) -> tuple[np.ndarray, np.ndarray]:
    matrices = data.heard_matrices()
    frames = sum(map(len, matrices))
    if not frames:
        raise InputError("there are no frames to fit on; give at least one")
    length = bucket(frames, fine=True)
    (padded,) = pad_stack([np.concatenate(matrices)], 1, length)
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
    shared: _Shared,
    item: _Group[Array],
    mask: Array,
    settings: tuple[Array, Array | None],
    *,
    method: str,
    **sizes: int,
) -> Array:
    (x, fit_mask), (steps, points) = item, settings
    options = options_of(method, reference=shared.reference, steps=steps, **sizes)
    y = normalize_group(method, x, mask, fit_mask, points, shared.prior_frames, **options)
    if shared.reference is None or "reference" in options:
        return y
    is_fitted = (mask if fit_mask is None else fit_mask).any()
    return jnp.where(is_fitted, shared.reference.invert(y), y)


def normalize_group(
    method: str,
    x: Array,
    mask: Array,
    fit_mask: Array | None,
    points: Array | None,
    prior_frames: float,
    **options: object,
) -> Array:
    """One group's frames, normalized with a prior's `points`, if any, among those to fit on."""
    form = METHODS[method]
    if fit_mask is None and points is None:
        return form.normalize(x, mask, **options)
    if form.fit is None:
        # A window within digital silence has nothing to fit on, so the utterance's frames serve.
        by_window, by_all = form.normalize(x, fit_mask, **options), fit_mvn(x, fit_mask).apply(x)
        return jnp.where(jnp.asarray(fit_mask)[:, None], by_window, by_all)
    seen = x, mask if fit_mask is None else fit_mask
    lent = seen if points is None else with_points(*masked(*seen), points, prior_frames)
    return jnp.where(seen[1].any(), apply_masked(form.fit(*lent, **options), x, mask), x)


def _apply(normalizer: Normalizer, x: Array, _mask: Array, _setting: None) -> Array:
    return normalizer.apply(x)


def _arma(_shared: None, x: Array, mask: Array, order: Array) -> Array:
    return smoothing.arma(x, mask, order=order)
