"""Alignments: a transition id or a pdf id for each frame."""

import os
from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

from jaxnorm.errors import InputError, quoted
from jaxnorm.io.kaldi_model import KaldiModel
from jaxnorm.io.reading import Collection, open_matrices
from jaxnorm.io.streams import PathLike

_ANY_ID = range(-1, 2**31)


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
    if model is None:
        ids, remedy = _ANY_ID, "an alignment holds whole numbers"
    elif isinstance(model, KaldiModel):
        ids = range(1, len(model.pdf_of_transition))
        remedy = "give the model that made these transition ids, or none for pdf ids"
    else:
        raise InputError(f"model is a {type(model).__name__}; give what read_kaldi_model returns")
    paths = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if not paths:
        raise InputError("sources is empty; give at least one archive of alignments")
    alignments, origins = {}, dict[str, str]()
    for path in paths:
        with open_matrices(path, allow_commands=allow_commands) as archive:
            for key in archive.keys:
                if key in origins:
                    raise InputError(
                        f"{archive.name}: key {quoted(key)} is also in {origins[key]}; remove one"
                    )
                stored, origins[key] = read_alignment(archive, key, ids, remedy), archive.name
                alignments[key] = stored if model is None else model.pdf_of_transition[stored]
    return alignments


def read_alignment(
    collection: Collection,
    key: str,
    ids: range,
    remedy: str = "check the model, and pass --pdf-ids only for pdf ids",
) -> Int[np.ndarray, " frames"]:
    """The key's alignment, which must lie in `ids`. Text in brackets reads as a one-row matrix."""
    array, where = collection.loaders[key](), f"{collection.name}, key {quoted(key)}"
    if array.ndim == 2 and min(array.shape) > 1:
        raise InputError(f"{where}: expected an alignment, found a matrix of shape {array.shape}")
    array = array.ravel()
    with np.errstate(all="ignore"):
        valid = (array >= ids.start) & (array < ids.stop) & (array == np.round(array))
    if not valid.all():
        raise InputError(
            f"{where}: frame {valid.argmin()} has id {array[valid.argmin()]}, outside "
            f"{ids.start} to {ids.stop - 1}; {remedy}"
        )
    return array.astype(np.int32)
