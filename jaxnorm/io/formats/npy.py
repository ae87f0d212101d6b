"""NumPy's .npy and .npz, with sizes checked before allocation and pickles never loaded."""

import lzma
import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

import numpy as np
from numpy.lib import format as npy

from jaxnorm.errors import InputError, quoted, shortened
from jaxnorm.io.files.limits import check_shape
from jaxnorm.io.files.streams import length

_BLOCK = 2**24
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)


def read_npy(stream: IO[bytes], name: str, *, scalars: bool = False) -> np.ndarray:
    """A matrix or a vector of real numbers. With `scalars`, a single one is a vector too."""
    try:
        with warnings.catch_warnings(action="ignore"):
            short = npy.read_magic(stream) == (1, 0)
            read_header = npy.read_array_header_1_0 if short else npy.read_array_header_2_0
            shape, fortran, dtype = read_header(_Capped(stream))
    except (ValueError, TypeError, SyntaxError, RecursionError, tokenize.TokenError) as error:
        reason = shortened(str(error).partition("\n")[0])
        raise InputError(f"{name}: not a NumPy array, or damaged ({reason})") from None
    if dtype.hasobject:
        raise InputError(
            f"{name} holds a pickle, which is never loaded as it could run code; "
            "save plain matrices, one per key: numpy.savez(path, **matrices)"
        )
    shape = shape or (1,) * scalars
    if dtype.kind not in "fiu" or len(shape) not in (1, 2):
        raise InputError(f"{name}: expected real [frames, dims], found {dtype} of shape {shape}")
    check_shape(shape, name)
    data, size = bytearray(), math.prod(shape) * dtype.itemsize
    while len(data) < size and (block := stream.read(min(size - len(data), _BLOCK))):
        data += block
    if len(data) < size:
        raise InputError(f"{name}: truncated: {shape} needs {size} bytes, and {len(data)} follow")
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    return array.astype(dtype.newbyteorder("="), "C", copy=False)


class _Capped:
    """NumPy asks for as many bytes as a header claims to have, and a read allocates them all."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream

    def read(self, size: int = 0, /) -> bytes:
        if size > 2**16:
            raise ValueError(f"a header of {size} bytes")
        return self.stream.read(size)


def index_npz(
    stream: IO[bytes], name: str, *, scalars: bool = False
) -> Iterator[tuple[str, Callable[[], np.ndarray]]]:
    """Each key, with a function that reads its array while `stream` is open."""
    with _zip_errors(name):
        archive = zipfile.ZipFile(stream)
    size, names = length(stream), archive.namelist()
    if names and not any(entry.endswith(".npy") for entry in names):
        raise InputError(f"{name} is a zip file with no NumPy arrays; unpack it first")

    def load(member: zipfile.ZipInfo, where: str) -> np.ndarray:
        with _zip_errors(where):
            if not 0 <= member.header_offset <= size - member.compress_size:
                raise EOFError("a member lies outside the file")
            with archive.open(member) as file:
                return read_npy(file, where, scalars=scalars)

    for member in archive.infolist():
        if not member.filename.endswith("/"):
            key = member.filename.removesuffix(".npy")
            yield key, partial(load, member, f"{name}, key {quoted(key)}")


def write_npz(file: IO[bytes], matrices: Iterable[tuple[str, np.ndarray]]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for key, matrix in matrices:
            # A ZipInfo has a fixed date, so equal features give equal files.
            with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, matrix, allow_pickle=False)


@contextmanager
def _zip_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (*_ZIP_ERRORS, UnicodeDecodeError) as error:
        raise InputError(f"{name}: truncated or damaged .npz ({shortened(str(error))})") from None
