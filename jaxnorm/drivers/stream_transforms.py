"""Apply transforms in Kaldi's layout, A or [A b], to a stream of features or to each other.

One product per utterance is quicker in NumPy than the time it takes to start JAX.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxnorm.drivers.stream import FeatureStream, Matrices
from jaxnorm.errors import InputError, warn
from jaxnorm.io.files.streams import PathLike
from jaxnorm.io.stored.store import is_stored_file, load_tree
from jaxnorm.io.tables.directories import require_keys
from jaxnorm.io.tables.reading import EVERYONE, place_of, read_by_owner

if TYPE_CHECKING:
    from jaxnorm.transforms.affine import Affine

_SINGULAR = 1e-7  # a share of the largest singular value


class TransformTable(NamedTuple):
    """Matrices by speaker, by utterance or for `EVERYONE`, and what messages call them."""

    name: str
    matrices: Mapping[str, np.ndarray]


def joined(transform: "Affine") -> np.ndarray:
    """An `Affine`, or a stack of them, as [A b]."""
    return np.concatenate([transform.matrix, transform.bias[..., None]], axis=-1)


def read_transforms(
    source: PathLike, *, allow_commands: bool = False
) -> tuple[dict[str, np.ndarray], set[Path]]:
    """Matrices, or a stored `Affine` or dict of them, and the files that they came from."""
    if is_stored_file(source):
        transforms, paths = _stored_transforms(source), {Path(source)}
    else:
        transforms, paths = read_by_owner(source, allow_commands=allow_commands)
    for name, matrix in transforms.items():
        _check_transform(matrix, place_of(source, name))
    return transforms, paths


def _check_transform(matrix: np.ndarray, where: str) -> None:
    if not matrix.size or not np.isfinite(matrix).all():
        raise InputError(f"{where}: the transform is empty or not finite; estimate it again")
    rows, columns = matrix.shape
    linear = matrix[:, :rows] if columns == rows + 1 else matrix
    # Rows of any scale are fine, as features may have any.
    sizes = np.abs(linear).max(axis=1, keepdims=True)
    rank = np.linalg.matrix_rank(linear / np.where(sizes > 0, sizes, 1), rtol=_SINGULAR)
    if rank < min(linear.shape):
        warn(f"{where}: the transform is singular, and keeps {rank} of {rows} dimensions")


def _stored_transforms(source: PathLike) -> dict[str, np.ndarray]:
    from jaxnorm.transforms.affine import Affine

    stored = load_tree(source, types=[Affine])
    table = stored if isinstance(stored, dict) else {EVERYONE: stored}
    if not all(isinstance(one, Affine) and one.matrix.ndim == 2 for one in table.values()):
        raise InputError(f"{source}: expected one Affine, or a dict of them by speaker")
    return {name: joined(one) for name, one in table.items()}


def transform_stream(
    stream: FeatureStream, transforms: Mapping[str, np.ndarray], source: str
) -> Matrices:
    owners, dims = stream.owners(transforms, source), stream.dims
    for name in dict.fromkeys(owners.values()):
        rows, columns = transforms[name].shape
        if columns not in (dims, dims + 1):
            raise InputError(
                f"{place_of(source, name)}: a {rows} x {columns} transform "
                f"cannot take the {dims}-dimensional features of {stream.name}; "
                "give it features with the deltas or splicing that it was estimated on"
            )
    if len(widths := {len(transforms[name]): name for name in owners.values()}) > 1:
        listed = " and ".join(f"{rows} for {name}" for rows, name in widths.items())
        raise InputError(f"{source}: its transforms give different numbers of dimensions: {listed}")
    for key, x in stream.read(stream.keys):
        yield key, transform_rows(transforms[owners[key]], x)


def transform_rows(transform: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A x, or A x + b if `transform` has a column to spare, for each row and in its precision."""
    transform, dims = transform.astype(x.dtype), x.shape[1]
    return x @ transform[:, :dims].T + transform[:, dims:].sum(axis=1)


def compose_tables(
    first: TransformTable,
    second: TransformTable,
    *,
    speakers: Mapping[str, str],
    first_is_affine: bool | None = None,
) -> dict[str, np.ndarray]:
    """The transforms that apply `first` and then `second`.

    They take the keys of the finer table: utterances before speakers, and those before everyone.
    """
    for table in (first, second):
        if not table.matrices:
            raise InputError(f"{table.name} is empty; check the step that wrote it")

    def owner(key: str, table: TransformTable) -> str:
        names = (key, speakers.get(key, key), EVERYONE)
        return next((name for name in names if name in table.matrices), names[1])

    first_is_finer = any(
        key not in second.matrices and owner(key, second) in second.matrices
        for key in first.matrices
    )
    keys = (first if first_is_finer else second).matrices
    remedy = "estimate one" if speakers else "to join utterances with speakers, give --utt2spk"
    for table in (first, second):
        owners = dict.fromkeys(owner(key, table) for key in keys)
        require_keys(owners, table.matrices, f"{table.name}: no entry for", remedy)
    composed: dict[str, np.ndarray] = {}
    for key in keys:
        inner, outer = (table.matrices[owner(key, table)] for table in (first, second))
        if not inner.size or outer.shape[1] not in (len(inner), len(inner) + 1):
            where = place_of(second.name, key)
            raise InputError(
                f"{where}: a {len(outer)} x {outer.shape[1]} transform cannot follow the "
                f"{len(inner)} x {inner.shape[1]} one of {first.name}; "
                "name last the one that is applied first"
            )
        is_open = inner.shape[1] == len(inner) + 1 == outer.shape[1] and first_is_affine is None
        if is_open and EVERYONE in first.matrices and not composed:
            warn(
                f"{first.name}: its {len(inner)} x {inner.shape[1]} matrix is taken as [A b]. If "
                "it is a projection with no bias, as LDA's is, give --b-is-affine false"
            )
        composed[key] = _compose(inner, outer, first_is_affine)
    return composed


def _compose(first: np.ndarray, second: np.ndarray, first_is_affine: bool | None) -> np.ndarray:
    rows, columns = first.shape
    product = second[:, :rows].astype(float) @ first
    if second.shape[1] > rows:  # its bias joins that of the first, or else needs a column
        if not (columns == rows + 1 if first_is_affine is None else first_is_affine):
            product = np.pad(product, [(0, 0), (0, 1)])
        product[:, -1] += second[:, -1]
    return product.astype(np.result_type(first, second))
