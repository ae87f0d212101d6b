"""Apply transforms in Kaldi's layout, A or [A b], to a stream of features.

One product per utterance is quicker in NumPy than the time it takes to start JAX.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxnorm.drivers.stream import FeatureStream, Matrices
from jaxnorm.errors import InputError, quoted
from jaxnorm.io.reading import EVERYONE, read_by_owner
from jaxnorm.io.store import is_stored_file, load_tree
from jaxnorm.io.streams import PathLike

if TYPE_CHECKING:
    from jaxnorm.transforms.affine import Affine


def joined(transform: "Affine") -> np.ndarray:
    """An `Affine`, or a stack of them, as [A b]."""
    return np.concatenate([transform.matrix, transform.bias[..., None]], axis=-1)


def read_transforms(
    source: PathLike, *, allow_commands: bool = False
) -> tuple[dict[str, np.ndarray], set[Path]]:
    """Matrices, or a stored `Affine` or dict of them, and the files that they came from."""
    if not is_stored_file(source):
        return read_by_owner(source, allow_commands=allow_commands)
    from jaxnorm.transforms.affine import Affine

    stored = load_tree(source, types=[Affine])
    table = stored if isinstance(stored, dict) else {EVERYONE: stored}
    if not all(isinstance(one, Affine) and one.matrix.ndim == 2 for one in table.values()):
        raise InputError(f"{source}: expected one Affine, or a dict of them by speaker")
    return {name: joined(one) for name, one in table.items()}, {Path(source)}


def transform_stream(
    stream: FeatureStream, transforms: Mapping[str, np.ndarray], source: str
) -> Matrices:
    owners, dims = stream.owners(transforms, source), stream.dims
    for name in dict.fromkeys(owners.values()):
        rows, columns = transforms[name].shape
        if columns not in (dims, dims + 1):
            where = f"{source}, key {quoted(name)}" if name else source
            raise InputError(
                f"{where}: a {rows} x {columns} transform "
                f"cannot take the {dims}-dimensional features of {stream.name}; "
                "give it features with the deltas or splicing that it was estimated on"
            )
    for key, x in stream.read(stream.keys):
        transform = transforms[owners[key]].astype(x.dtype)
        yield key, x @ transform[:, :dims].T + transform[:, dims:].sum(axis=1)
