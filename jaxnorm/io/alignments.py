"""Alignments: a transition id or a pdf id for each frame."""

import numpy as np
from jaxtyping import Int

from jaxnorm.errors import InputError, quoted
from jaxnorm.io.reading import Collection


def read_alignment(collection: Collection, key: str, ids: range) -> Int[np.ndarray, " frames"]:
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
            f"{ids.start} to {ids.stop - 1}; check the model, and pass --pdf-ids only for pdf ids"
        )
    return array.astype(np.int32)
