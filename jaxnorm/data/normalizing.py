"""Fit and apply normalizers over a stream of features, in bounded memory."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxnorm.data import ragged
from jaxnorm.data.streaming import Chunk, FeatureStream, Matrices
from jaxnorm.errors import InputError, warn
from jaxnorm.io.cmvn import add_frames, mean_and_deviation
from jaxnorm.io.reading import EVERYONE
from jaxnorm.io.store import load_tree, save_tree
from jaxnorm.io.streams import PathLike
from jaxnorm.normalize.fitted import Normalizer
from jaxnorm.normalize.methods import METHODS, STORED_TYPES
from jaxnorm.normalize.moments import Standardizer

Normalizers = Mapping[str, Normalizer]

MOMENT_METHODS = ("cmn", "mvn")


def normalize_stream(
    stream: FeatureStream, method: str, *, per: str | None, arma: int, window: int, **options: Any
) -> Matrices:
    """Each group is normalized exactly, unless it is everyone and too large to hold."""
    per = per if METHODS[method].fit else "utterance"
    if per == "global" and not stream.fits_in_sample():
        return apply_stream(stream, fit_stream(stream, method, per=per, **options), arma=arma)
    options |= {"speakers": stream.group_names(per), "arma": arma, "window": window}
    normalize = partial(ragged.normalize_utterances, method=method, **options)
    return stream.map(normalize, stream.groups(per).values())


def fit_stream(
    stream: FeatureStream, method: str, *, per: str | None, **options: Any
) -> Normalizers:
    """The fitted form for each group. One with no frames gets the identity."""
    if method in MOMENT_METHODS:
        return from_cmvn(sum_cmvn(stream, per), method, stream.name)
    if per == "global":
        if not stream.fits_in_sample():
            warn(f"{stream.name} is large, so {method} is fitted on {stream.sample_size} frames")
        return {EVERYONE: ragged.fit_normalizer([stream.sample()], method, **options)}
    owners = stream.group_names(per)
    identity = Standardizer(np.zeros(stream.dims), np.ones(stream.dims))  # type: ignore[arg-type]
    return {
        name: ragged.fit_normalizer(own, method, **options)
        if any(map(len, own.values()))
        else identity
        for chunk in stream.chunks(stream.groups(per).values())
        for name, own in _by_owner(chunk, owners).items()
    }


def fit_stream_reference(stream: FeatureStream, method: str) -> Any:
    """What the method maps to, from all speakers pooled. None if it maps to nothing."""
    return METHODS[method].fit_reference and ragged.fit_reference([stream.sample()], method)


def apply_stream(
    stream: FeatureStream, normalizers: Normalizers, *, arma: int, source: str | None = None
) -> Matrices:
    owners = stream.owners(normalizers, source)

    def apply(chunk: Chunk) -> Chunk:
        done = dict(chunk)
        for name, own in _by_owner(chunk, owners).items():
            done |= ragged.apply_normalizer(normalizers[name], own, arma=arma)
        return done

    return stream.map(apply)


def sum_cmvn(stream: FeatureStream, per: str | None) -> dict[str, np.ndarray]:
    """Kaldi's statistics of each group."""
    owners = stream.group_names(per)
    totals = {name: np.zeros((2, stream.dims + 1)) for name in owners.values()}
    for key, matrix in stream.read(stream.keys):
        add_frames(totals, owners[key], matrix)
    return totals


def from_cmvn(statistics: Mapping[str, np.ndarray], method: str, source: str) -> Normalizers:
    normalizers = {}
    for name, own in statistics.items():
        mean, deviation = mean_and_deviation(own, f"{source}, key {name!r}" if name else source)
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
    return normalizers


def _by_owner(chunk: Chunk, owners: Mapping[str, str]) -> dict[str, Chunk]:
    parts: dict[str, Chunk] = {}
    for key, matrix in chunk.items():
        parts.setdefault(owners[key], {})[key] = matrix
    return parts
