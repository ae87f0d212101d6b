"""Fit and apply normalizers over a stream of features, in bounded memory."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TypedDict, TypeVar, Unpack, cast

import jax
import numpy as np

from jaxnorm.drivers import normalizers as in_memory
from jaxnorm.drivers.stream import ByKey, FeatureStream, Matrices
from jaxnorm.errors import InputError, some, warn
from jaxnorm.io.digital_silence import warn_of_silence
from jaxnorm.io.files.streams import PathLike
from jaxnorm.io.formats.cmvn import add_frames, mean_and_deviation, warn_if_degenerate
from jaxnorm.io.stored.store import load_tree, save_tree
from jaxnorm.io.tables.reading import EVERYONE, place_of
from jaxnorm.normalize.fitted import Normalizer
from jaxnorm.normalize.methods import METHODS, STORED_TYPES, Reference
from jaxnorm.normalize.moments import Standardizer
from jaxnorm.normalize.quantiles import Equalizer, QuantileMap
from jaxnorm.progress import tracked

T = TypeVar("T")
Normalizers = Mapping[str, Normalizer]

MOMENT_METHODS = ("cmn", "mvn")

_WHOLE_VALUES = 2**21
_STRIP = 8


class FitOptions(TypedDict, total=False):
    """The options of `fit_normalizer`."""

    reference: Reference | Normalizer | None
    steps: int
    components: int


def normalize_stream(
    stream: FeatureStream,
    method: str,
    *,
    per: str | None,
    arma: int,
    window: int,
    **options: Unpack[FitOptions],
) -> Matrices:
    """Normalize each group on all its frames. A global one too large to hold is fitted first."""
    per = per if METHODS[method].fit else "utterance"
    if per == "global" and not stream.fits_in_sample():
        return apply_stream(stream, fit_stream(stream, method, per=per, **options), arma=arma)
    owners = stream.group_names(per)

    def normalize(chunk: ByKey) -> ByKey:
        groups = _by_owner(chunk, owners).values()
        longest = max(map(_frames, groups))
        settings = {"speakers": owners, "arma": arma, "window": window, **options}
        done: ByKey = _in_strips(in_memory.normalize_utterances, chunk, method, longest, **settings)
        return {key: done[key] for key in chunk}

    return stream.map(normalize, stream.groups(per).values())


def fit_stream(
    stream: FeatureStream, method: str, *, per: str | None, **options: Unpack[FitOptions]
) -> Normalizers:
    """The fitted form for each group. One with no frames gets the identity."""

    def fit(group: ByKey) -> Normalizer:
        if frames := _frames(group):
            return _in_strips(in_memory.fit_normalizer, group, method, frames, **options)
        return Standardizer(np.zeros(stream.dims), np.ones(stream.dims))  # type: ignore[arg-type]

    if method in MOMENT_METHODS:
        moments = from_cmvn(sum_cmvn(stream, per), method, stream.name)
        return toward(options.get("reference"), moments, method, stream.dims)
    if per == "global":
        if not stream.fits_in_sample():
            warn(f"{stream.name} is large, so {method} is fitted on {stream.sample_size} frames")
        return {EVERYONE: fit({stream.name: stream.sample()})}
    owners, groups = stream.group_names(per), stream.groups(per)
    chunks = stream.chunks(groups.values())
    named = (pair for chunk in chunks for pair in _by_owner(chunk, owners).items())
    return {name: fit(group) for name, group in tracked(named, f"fitting {method}", len(groups))}


def toward(
    reference: Reference | Normalizer | None, moments: Normalizers, method: str, dims: int
) -> Normalizers:
    """Fitted means and variances that map to the reference, if there is one."""
    if (target := in_memory.checked_reference(reference, method, dims)) is None:
        return moments
    return {name: Equalizer(own, cast(Normalizer, target)) for name, own in moments.items()}


def fit_stream_reference(
    stream: FeatureStream, method: str, **options: Unpack[FitOptions]
) -> Reference | Normalizer | None:
    """What the method maps to, from all speakers pooled."""
    if not METHODS[method].fit_reference:
        return fit_stream(stream, method, per="global", **options)[EVERYONE]
    frames = stream.sample()
    return _in_strips(in_memory.fit_reference, {stream.name: frames}, method, len(frames))


def apply_stream(
    stream: FeatureStream, normalizers: Normalizers, *, arma: int, source: str | None = None
) -> Matrices:
    owners = stream.owners(normalizers, source)

    def apply(chunk: ByKey) -> ByKey:
        done = dict(chunk)
        for name, group in _by_owner(chunk, owners).items():
            done |= in_memory.apply_normalizer(normalizers[name], group, arma=arma)
        return done

    return stream.map(apply)


def sum_cmvn(stream: FeatureStream, per: str | None) -> dict[str, np.ndarray]:
    """Kaldi's statistics of each group."""
    owners = stream.group_names(per)
    totals = {name: np.zeros((2, stream.dims + 1)) for name in owners.values()}
    silent = [k for k, x in stream.read_all("summing frames") if add_frames(totals, owners[k], x)]
    warn_of_silence(silent)
    return totals


def from_cmvn(
    statistics: Mapping[str, np.ndarray], method: str, source: str, *, stored: bool = False
) -> Normalizers:
    normalizers = {}
    for name, sums in statistics.items():
        mean, deviation = mean_and_deviation(sums, place_of(source, name))
        if stored:
            warn_if_degenerate(sums, place_of(source, name), variances=method == "mvn")
        scale = deviation if method == "mvn" else np.ones_like(mean)
        normalizers[name] = Standardizer(mean, scale)  # type: ignore[arg-type]
    return normalizers


def save_normalizers(path: PathLike, normalizers: Normalizers) -> None:
    save_tree(path, normalizers.get(EVERYONE, normalizers), kind="normalizer")


def load_normalizers(path: PathLike) -> Normalizers:
    """A stored normalizer for everyone, or a stored dict of them by speaker or utterance."""
    stored = load_tree(path, types=STORED_TYPES)
    normalizers = stored if isinstance(stored, dict) else {EVERYONE: stored}
    if not all(hasattr(one, "apply") for one in normalizers.values()):
        raise InputError(f"{path}: not a fitted normalizer; a reference goes with --reference")
    for name, one in normalizers.items():
        check_stored(one, place_of(path, name))
    return normalizers


def check_stored(fitted: Normalizer | Reference, where: str) -> None:
    """Refuse a stored normalizer or reference that is unusable, and name one that is flat."""
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fitted)):
        raise InputError(f"{where}: it holds NaN or infinity; fit it again")
    if isinstance(fitted, Standardizer) and (np.asarray(fitted.scale) <= 0).any():
        raise InputError(
            f"{where}: the scale of dimension {np.argmin(fitted.scale)} is not above 0"
        )
    for part in jax.tree.leaves(fitted, is_leaf=lambda node: isinstance(node, QuantileMap)):
        if isinstance(part, QuantileMap) and not (spans := np.ptp(part.values, axis=0)).all():
            flat = some(map(str, np.flatnonzero(spans == 0)))
            warn(f"{where}: dimension {flat} was constant in fitting, so it becomes constant")


def _frames(chunk: ByKey) -> int:
    return sum(map(len, chunk.values()))


def _by_owner(chunk: ByKey, owners: Mapping[str, str]) -> dict[str, ByKey]:
    parts: dict[str, ByKey] = {}
    for key, matrix in chunk.items():
        parts.setdefault(owners[key], {})[key] = matrix
    return parts


def _in_strips(
    function: Callable[..., T], chunk: ByKey, method: str, frames: int, **options: object
) -> T:
    """`function` of a few columns at a time, if a group has many `frames` and the method allows.

    Sorting a group takes some twenty times the memory of its features.
    """
    dims = next(iter(chunk.values())).shape[1]
    reference = {"reference": options.pop("reference")} if "reference" in options else {}
    # A reference of another width is left for `function` to refuse.
    matched = all(np.shape(leaf)[-1:] == (dims,) for leaf in jax.tree.leaves(reference))
    if method == "transport" or frames * dims <= _WHOLE_VALUES or not matched:
        return function(chunk, method, **reference, **options)
    parts = []
    for start in range(0, dims, _STRIP):
        columns = np.minimum(np.arange(start, start + _STRIP), dims - 1)  # one shape for all
        strip, target = jax.tree.map(partial(np.take, indices=columns, axis=-1), (chunk, reference))
        parts.append(function(strip, method, **target, **options))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1)[..., :dims], *parts)
