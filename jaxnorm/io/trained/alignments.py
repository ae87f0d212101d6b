"""Alignments and posteriors: each frame's transition id or pdf id, or several with weights."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxnorm.errors import InputError, quoted, some
from jaxnorm.io.files.streams import PathLike
from jaxnorm.io.formats.kaldi_posteriors import Posteriors
from jaxnorm.io.tables.reading import Collection, open_matrices
from jaxnorm.io.trained.kaldi_model import KaldiModel

_ANY_ID = range(-1, 2**31)
_CHECK_THE_MODEL = "check the model, and pass --pdf-ids only for pdf ids"


class Archives(NamedTuple):
    """Several archives as one: what messages call them, their files, and where each key is."""

    name: str
    paths: set[Path]
    of_key: dict[str, Collection]


@contextmanager
def open_archives(
    sources: PathLike | Iterable[PathLike], *, allow_commands: bool = False
) -> Iterator[Archives]:
    names = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if not names:
        raise InputError("sources is empty; give at least one archive")
    with ExitStack() as stack:
        each = [stack.enter_context(open_matrices(n, allow_commands=allow_commands)) for n in names]
        of_key: dict[str, Collection] = {}
        for archive in each:
            for key in archive.keys:
                if (first := of_key.setdefault(key, archive)) is not archive:
                    raise InputError(
                        f"{archive.name}: key {quoted(key)} is also in {first.name}; remove one"
                    )
        paths = {path for archive in each for path in archive.paths}
        yield Archives(some((archive.name for archive in each), 3), paths, of_key)


def read_alignments(
    sources: PathLike | Iterable[PathLike],
    model: KaldiModel | None = None,
    *,
    allow_commands: bool = False,
) -> dict[str, Int[np.ndarray, " frames"]]:
    """The alignments in Kaldi archives, binary or text, gzipped or not.

    Args:
        sources: an archive, scp list, .npz file or Kaldi specifier; or several, such as the
            ali.*.gz of a Kaldi experiment. No key may come twice.
        model: the model whose transition ids they hold, from `read_kaldi_model`, to get pdfs.
        allow_commands: whether to run shell commands in specifiers and scp lists.

    Returns:
        An int32 vector for each key, in the stored order: each frame's stored id or, with `model`,
        its pdf, which is its state in `model.gmm`.

    Examples:
        >>> from pathlib import Path
        >>> from jaxnorm import read_alignments
        >>> _ = Path("ali.txt").write_text("a1 4 4 7\\na2 2 3\\n")
        >>> read_alignments("ali.txt")
        {'a1': array([4, 4, 7], dtype=int32), 'a2': array([2, 3], dtype=int32)}
    """
    ids, remedy = _valid_ids(model)
    alignments = {}
    with open_archives(sources, allow_commands=allow_commands) as archives:
        for key, archive in archives.of_key.items():
            stored = read_alignment(archive, key, ids, remedy)
            alignments[key] = stored if model is None else model.pdf_of_transition[stored]
    return alignments


def read_posteriors(
    sources: PathLike | Iterable[PathLike],
    model: KaldiModel | None = None,
    *,
    allow_commands: bool = False,
) -> dict[str, Posteriors]:
    """The posteriors in Kaldi archives, as lattice-to-post writes them, binary or text.

    Args:
        sources: an archive, scp list or Kaldi specifier, or several. No key may come twice.
        model: the model whose transition ids they hold, from `read_kaldi_model`, to get pdfs.
        allow_commands: whether to run shell commands in specifiers and scp lists.

    Returns:
        The `Posteriors` of each key, in the stored order. With `model` their ids are pdfs, and a
        frame may then list a pdf more than once.

    Examples:
        >>> from pathlib import Path
        >>> from jaxnorm import read_posteriors
        >>> _ = Path("post.txt").write_text("a1 [ 4 1 ] [ ] [ 4 0.25 7 0.75 ]\\n")
        >>> print(*read_posteriors("post.txt")["a1"])
        [0 2 2] [4 4 7] [1.   0.25 0.75] 3
    """
    ids, remedy = _valid_ids(model)
    posteriors = {}
    with open_archives(sources, allow_commands=allow_commands) as archives:
        for key, archive in archives.of_key.items():
            stored = read_posterior(archive, key, ids, remedy)
            if model is not None:
                stored = stored._replace(ids=model.pdf_of_transition[stored.ids])
            posteriors[key] = stored
    return posteriors


def read_alignment(
    collection: Collection, key: str, ids: range, remedy: str = _CHECK_THE_MODEL
) -> Int[np.ndarray, " frames"]:
    """The key's alignment, which must lie in `ids`. Text in brackets reads as a one-row matrix."""
    array, where = collection.loaders[key](), collection.where(key)
    if isinstance(array, Posteriors):
        raise InputError(
            f"{where}: expected an alignment, found posteriors; "
            "give them with --posteriors, or to read_posteriors in Python"
        )
    if array.ndim == 2 and min(array.shape) > 1:
        raise InputError(f"{where}: expected an alignment, found a matrix of shape {array.shape}")
    return _checked_ids(array.ravel(), np.arange(array.size), ids, where, remedy)


def read_posterior(
    collection: Collection, key: str, ids: range = _ANY_ID, remedy: str = _CHECK_THE_MODEL
) -> Posteriors:
    """The key's posteriors, whose ids must lie in `ids`."""
    entry, where = collection.loaders[key](), collection.where(key)
    frames, stored, weights, length = (
        entry if isinstance(entry, Posteriors) else _as_posteriors(entry, where)
    )
    if not (valid := np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(
            f"{where}: frame {frames[valid.argmin()]} has a posterior of "
            f"{weights[valid.argmin()]}; it must be finite and not negative"
        )
    return Posteriors(frames, _checked_ids(stored, frames, ids, where, remedy), weights, length)


def _as_posteriors(array: np.ndarray, where: str) -> Posteriors:
    """Posteriors that were read as an array, because their bytes are also those of one.

    In binary, frames that are all empty read as an alignment of zeros. In text, a lone frame reads
    as a vector, and so does an alignment in brackets, whose ids are too large to be weights.
    """
    if array.ndim == 1 and not array.any():
        return Posteriors(np.zeros(0, int), np.zeros(0, np.int32), np.zeros(0, "f"), len(array))
    if array.ndim == 2 and min(array.shape) > 1:
        raise InputError(
            f"{where}: expected posteriors, found a matrix of shape {array.shape}; "
            "give pairs of an id and a weight, as lattice-to-post or prob-to-post writes them"
        )
    ids, weights = array.ravel()[::2], array.ravel()[1::2]
    if array.ndim == 1 or len(array) > 1 or len(ids) != len(weights) or (weights >= 2).any():
        raise InputError(
            f"{where}: expected posteriors, found an alignment; "
            "give it with --alignments, or to read_alignments in Python"
        )
    return Posteriors(np.zeros(len(ids), int), ids, weights.astype("f"), 1)


def _valid_ids(model: KaldiModel | None) -> tuple[range, str]:
    """The ids that may be stored, and the remedy for others."""
    if model is None:
        return _ANY_ID, "ids are whole numbers"
    if not isinstance(model, KaldiModel):
        raise InputError(f"model is a {type(model).__name__}; give what read_kaldi_model returns")
    remedy = "give the model that made these transition ids, or none for pdf ids"
    return range(1, len(model.pdf_of_transition)), remedy


def _checked_ids(
    stored: np.ndarray, frames: np.ndarray, ids: range, where: str, remedy: str
) -> Int[np.ndarray, " entries"]:
    with np.errstate(all="ignore"):
        valid = (stored >= ids.start) & (stored < ids.stop) & (stored == np.round(stored))
    if not valid.all():
        raise InputError(
            f"{where}: frame {frames[valid.argmin()]} has id {stored[valid.argmin()]}, outside "
            f"{ids.start} to {ids.stop - 1}; {remedy}"
        )
    return stored.astype(np.int32)
