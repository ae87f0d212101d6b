"""HTK parameter files: either byte order, plain or compressed, with or without a checksum."""

import struct
from typing import IO, NamedTuple

import numpy as np

from jaxnorm.errors import InputError
from jaxnorm.io.files.limits import check_shape
from jaxnorm.io.files.streams import length

_BASES = ["WAVEFORM", "LPC", "LPREFC", "LPCEPSTRA", "LPDELCEP", "IREFC", "MFCC", "FBANK"]
_BASES += ["MELSPEC", "USER", "DISCRETE", "PLP", "ANON"]
_QUALIFIERS = "ENDACZK0VT"  # from bit 6 up
_BASE, _COMPRESSED, _CHECKSUM, _QUANTIZED = 0o77, 0o2000, 0o10000, 0o40000
_HEADER_BYTES = 12
_MOST_DIMS = (2**15 - 1) // 4


class HtkHeader(NamedTuple):
    """The parameter kind, less the bits for storage, and the frame period in units of 100 ns."""

    kind: int = _BASES.index("USER")
    period: int = 100_000

    def __str__(self) -> str:
        marks = [mark for bit, mark in enumerate(_QUALIFIERS, 6) if self.kind >> bit & 1]
        return f"{'_'.join([_BASES[self.kind & _BASE], *marks])} every {self.period / 1e4:g} ms"


class _Layout(NamedTuple):
    order: str
    rows: int
    period: int
    row_bytes: int
    kind: int

    @property
    def size(self) -> int:
        return _HEADER_BYTES + self.rows * self.row_bytes + 2 * bool(self.kind & _CHECKSUM)


def _layouts(head: bytes) -> list[_Layout]:
    """The byte orders in which the header makes sense. HTK has no magic number."""
    if len(head) < _HEADER_BYTES or b"\0" not in head[:_HEADER_BYTES]:
        return []
    both = [_Layout(order, *struct.unpack_from(f"{order}iihH", head)) for order in "><"]
    return [
        one
        for one in both
        if one.rows >= 0 and 0 <= one.period <= 10**8 and one.kind & _BASE < len(_BASES)
        if one.row_bytes > 0 and one.row_bytes % 2 == 0
    ]


def is_htk(head: bytes, size: int | None = None) -> bool:
    """Whether the header is plausible and, if `size` is given, accounts for that many bytes."""
    return any(size in (None, layout.size) for layout in _layouts(head))


def read_htk(stream: IO[bytes], name: str) -> tuple[np.ndarray, HtkHeader]:
    """The frames and header. A checksum is passed over, not verified."""
    layouts, size = _layouts(stream.read(_HEADER_BYTES)), length(stream)
    if not layouts:
        raise InputError(f"{name}: not an HTK feature file")
    layout = min(layouts, key=lambda one: abs(one.size - size))
    order, rows, period, row_bytes, kind = layout
    if layout.size != size:
        raise InputError(
            f"{name}: truncated, or not an HTK file: its header promises {rows} frames in "
            f"{layout.size} bytes, but there are {size}"
        )
    if (base := _BASES[kind & _BASE]) in ("WAVEFORM", "IREFC", "DISCRETE"):
        raise InputError(f"{name}: HTK's {base} kind is not read; convert it with HCopy")
    if kind & _QUANTIZED:
        raise InputError(f"{name}: HTK's _V kinds are not read; convert it with HCopy")
    header = HtkHeader(kind & ~(_COMPRESSED | _CHECKSUM), period)
    dims = row_bytes // (2 if kind & _COMPRESSED else 4)
    check_shape((rows, dims), name)
    if rows < 4 if kind & _COMPRESSED else row_bytes % 4:
        raise InputError(f"{name}: damaged HTK header: {rows} frames of {row_bytes} bytes")
    data = stream.read(rows * row_bytes)
    if not kind & _COMPRESSED:
        return np.frombuffer(data, f"{order}f4").reshape(rows, dims).astype(np.float32), header
    # The first four rows hold each column's scale and offset as floats.
    scale, offset = np.frombuffer(data, f"{order}f4", 2 * dims).reshape(2, dims)
    codes = np.frombuffer(data, f"{order}i2").reshape(rows, dims)[4:]
    with np.errstate(all="ignore"):
        return (codes + offset) / scale, header


def encode_htk(matrix: np.ndarray, header: HtkHeader, name: str) -> bytes:
    """Big-endian float32, which is HTK's default."""
    rows, dims = len(matrix) if matrix.size else 0, matrix.shape[1]
    if dims > _MOST_DIMS:
        raise InputError(f"{name}: HTK holds {_MOST_DIMS} dimensions, not {dims}; write .npy")
    head = struct.pack(">iihH", rows, header.period, 4 * max(dims, 1), header.kind)
    return head + matrix.astype(">f4").tobytes()
