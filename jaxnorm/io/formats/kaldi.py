"""Kaldi's objects, binary and text: tokens, numbers, matrices and lists of integers."""

import io
import os
import re
import struct
from collections.abc import Iterable
from typing import IO, NoReturn

import numpy as np

from jaxnorm.errors import InputError, quoted
from jaxnorm.io.files.limits import MAX_KEY_BYTES, MAX_TEXT_BYTES, check_shape
from jaxnorm.io.files.streams import length, peek

BINARY = b"\0B"
_Value = str | int | float | np.ndarray  # a token or line break, a number, a vector or matrix
Field = _Value | bytes  # bytes are written as they are

_PLAIN = {"FM": "<f4", "DM": "<f8", "FV": "<f4", "DV": "<f8"}
_COMPRESSED = {"CM": "u1", "CM2": "<u2", "CM3": "u1"}
_SIZED_INT = np.dtype([("size", "u1"), ("value", "<i4")])
_TOKEN = re.compile(rb"[^\s\0]*")
_CHUNK = 2**16


class KaldiReader:
    """A cursor in a seekable stream. Every size is checked against the bytes that are left."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self.stream, self.name, self.end = stream, name, length(stream)
        self.binary = False
        self.key: str | None = None

    @property
    def where(self) -> str:
        key = "" if self.key is None else f", key {quoted(self.key)}"
        return f"{self.name}{key}, byte {self.stream.tell()}"

    def fail(self, cause: str, remedy: str = "write or copy the file again") -> NoReturn:
        raise InputError(f"{self.where}: {cause}; {remedy}")

    def begin(self) -> None:
        """Start an object, which is binary if it is marked so."""
        self.binary = peek(self.stream, 2) == BINARY
        self.stream.seek(2 * self.binary, os.SEEK_CUR)

    def at_end(self) -> bool:
        """Pass over white space, and say whether that was all."""
        while (ahead := peek(self.stream, 64))[:1].isspace():
            self.stream.seek(len(ahead) - len(ahead.lstrip()), os.SEEK_CUR)
        return not ahead

    def token(self) -> str:
        if self.at_end():
            self.fail("truncated, as the file ends here")
        ahead = peek(self.stream, MAX_KEY_BYTES + 1)
        word = ahead[: _TOKEN.match(ahead).end()]  # type: ignore[union-attr]
        if not 0 < len(word) <= MAX_KEY_BYTES or ahead[len(word) :].startswith(b"\0"):
            self.fail(f"damaged: expected a key or token, found {quoted(ahead)}")
        try:
            text = word.decode()
        except UnicodeDecodeError:
            self.fail(f"{quoted(word)} is not UTF-8 text", "the file is damaged or in a code page")
        self.stream.seek(len(word) + ahead.startswith((b" ", b"\t"), len(word)), os.SEEK_CUR)
        return text

    def expect(self, *tokens: str) -> str:
        if (found := self.token()) not in tokens:
            self.fail(f"expected {' or '.join(tokens)}, found {quoted(found)}")
        return found

    def integer(self) -> int:
        if self.binary:
            return int(self.sized_integers(1)[0])
        return self.parse_integer(self.token())

    def parse_integer(self, token: str) -> int:
        if not re.fullmatch(r"-?[0-9]{1,9}", token):
            self.fail(f"expected a whole number, found {quoted(token)}")
        return int(token)

    def real(self) -> float:
        if self.binary:
            if (size := self.take("u1", 1)[0]) not in (4, 8):
                self.fail("damaged: expected a real number")
            return float(self.take(f"<f{size}", 1)[0])
        token = self.token()
        try:
            return float(token)
        except ValueError:
            self.fail(f"expected a number, found {quoted(token)}")

    def take(self, dtype: np.dtype | str, count: int) -> np.ndarray:
        self._need(count * np.dtype(dtype).itemsize)
        values = np.empty(count, dtype)
        if self.stream.readinto(values.view("u1")) != values.nbytes:  # type: ignore[attr-defined]
            self.fail("the file shrank while it was being read")
        return values

    def read(self) -> np.ndarray:
        """The object here: a matrix (a vector is one row), or a 1-D array of integers."""
        if not self.binary:
            bracketed, text = self._text()
            return self._parse_matrix(text) if bracketed else self._parse_integers(text)
        if peek(self.stream, 1) == b"\4":
            return np.ascontiguousarray(self.sized_integers(self.integer()))
        form, rows, columns, span = self._header()
        if form in _PLAIN:
            return self.take(_PLAIN[form], rows * columns).reshape(rows, columns)
        with np.errstate(all="ignore"):  # a damaged range shows later, as values not finite
            if form == "CM":
                return self._by_quartiles(rows, columns, *span)
            codes = self.take(_COMPRESSED[form], rows * columns).reshape(rows, columns)
            return _uniform(codes, *span)

    def skip(self) -> None:
        """Pass over the object here without decoding it."""
        if not self.binary:
            self._text()
            return
        if peek(self.stream, 1) == b"\4":
            size = self.integer() * _SIZED_INT.itemsize
        else:
            form, rows, columns, _ = self._header()
            size = rows * columns * np.dtype((_PLAIN | _COMPRESSED)[form]).itemsize
            size += 8 * columns * (form == "CM")
        self._need(size)
        self.stream.seek(size, os.SEEK_CUR)

    def _need(self, size: int) -> None:
        left = self.end - self.stream.tell()
        if not 0 <= size <= left:
            self.fail(f"truncated or damaged: {size} bytes should follow, and {left} do")

    def sized_integers(self, count: int) -> np.ndarray:
        entries = self.take(_SIZED_INT, count)
        if (entries["size"] != 4).any():
            self.fail("damaged: expected 32-bit integers")
        return entries["value"]

    def _header(self) -> tuple[str, int, int, list[np.float32]]:
        form, span = self.expect(*_PLAIN, *_COMPRESSED), []
        if form in _COMPRESSED:
            span = list(self.take("<f4", 2))
            rows, columns = self.take("<i4", 2).tolist()
            if not columns and peek(self.stream, 4) == bytes(4):  # Kaldi pads an empty one
                self.take("u1", 4)
        else:
            rows, columns = 1 if form.endswith("V") else self.integer(), self.integer()
        check_shape((rows, columns), self.where)
        return form, rows, columns, span

    def _by_quartiles(self, rows: int, columns: int, *span: np.float32) -> np.ndarray:
        """Codes 0, 64, 192 and 255 are a column's extremes and quartiles, with lines between."""
        knots = _uniform(self.take("<u2", 4 * columns).reshape(columns, 4), *span)
        codes = self.take("u1", rows * columns).reshape(columns, rows)
        place = np.interp(np.arange(256), [0, 64, 192, 255], np.arange(4))
        piece = np.minimum(place.astype(int), 2)
        table = knots[:, piece] + np.diff(knots)[:, piece] * (place - piece).astype(np.float32)
        return np.ascontiguousarray(np.take_along_axis(table, codes, axis=1).T)

    def _text(self) -> tuple[bool, bytes]:
        """What stands between brackets, or else the rest of the line."""
        start = self.stream.tell()
        if self.at_end() or peek(self.stream, 1) != b"[":
            self.stream.seek(start)
            line = self.stream.readline(MAX_TEXT_BYTES)
            if not line or not re.fullmatch(rb"[-0-9\s]*", line):
                self.stream.seek(start)
                self.fail(f"expected a matrix or whole numbers, found {quoted(line)}")
            return False, line
        start, parts = self.stream.tell() + 1, list[bytes]()
        self.stream.seek(start)
        while len(parts) * _CHUNK <= MAX_TEXT_BYTES and (chunk := self.stream.read(_CHUNK)):
            part, closed, rest = chunk.partition(b"]")
            parts.append(part)
            if closed:
                self.stream.seek(-len(rest), os.SEEK_CUR)
                return True, b"".join(parts)
        self.stream.seek(start)
        self.fail("truncated: this matrix has no closing ]")

    def _parse_integers(self, text: bytes) -> np.ndarray:
        return np.array([self.parse_integer(word) for word in text.decode().split()], np.int32)

    def _parse_matrix(self, text: bytes) -> np.ndarray:
        lines = [line for line in re.split(r"[\r\n;]", text.decode("latin-1")) if line.strip()]
        if not lines:
            return np.zeros((0, 0), np.float32)
        try:
            values = np.loadtxt(lines, ndmin=2, comments=None)
        except ValueError as error:
            widths = [len(line.split()) for line in lines]
            row = next((row for row, width in enumerate(widths) if width != widths[0]), 0)
            uneven = f"row {row} has {widths[row]} values, but row 0 has {widths[0]}"
            self.fail(uneven if row else str(error).rstrip("."), "correct the text")
        check_shape(values.shape, self.where)
        with np.errstate(over="ignore"):
            return values.astype(np.float32)


def _uniform(codes: np.ndarray, low: np.float32, extent: np.float32) -> np.ndarray:
    return low + codes.astype(np.float32) * (extent / np.float32(np.iinfo(codes.dtype).max))


def encode_matrix(matrix: np.ndarray, *, text: bool = False) -> bytes:
    """A float32 or float64 matrix, with enough digits in text to be read back exactly."""
    double = matrix.dtype == np.float64
    matrix = matrix if matrix.size else matrix.reshape(0, 0)  # Kaldi has no other empty shape
    if not text:
        header = struct.pack("<bibi", 4, matrix.shape[0], 4, matrix.shape[1])
        values = np.asarray(matrix, "<f8" if double else "<f4")
        return BINARY + (b"DM " if double else b"FM ") + header + values.tobytes()
    rows = io.BytesIO()
    np.savetxt(rows, matrix, "%.17g" if double else "%.9g", newline="\n  ")
    return b" [\n  " + rows.getvalue().rstrip() + b" ]\n"


def encode_fields(fields: Iterable[Field], *, text: bool) -> bytes:
    """One object, in single precision."""
    encode = _text_field if text else _binary_field
    parts = (field if isinstance(field, bytes) else encode(field) for field in fields)
    return (b"" if text else BINARY) + b"".join(parts)


def _binary_field(field: _Value) -> bytes:
    if isinstance(field, str):
        return b"" if field == "\n" else f"{field} ".encode()
    if isinstance(field, int):
        return struct.pack("<bi", 4, field)
    if isinstance(field, float):
        return b"\4" + np.array(field, "<f4").tobytes()
    if field.ndim == 1:
        return b"FV " + _binary_field(len(field)) + field.astype("<f4").tobytes()
    return encode_matrix(field.astype(np.float32)).removeprefix(BINARY)


def _text_field(field: _Value) -> bytes:
    if isinstance(field, float):
        return f"{field:.9g} ".encode()
    if not isinstance(field, np.ndarray):
        return b"\n" if field == "\n" else f"{field} ".encode()
    if field.ndim == 1:
        return b" [ " + b"".join(map(_text_field, field.astype(np.float32).tolist())) + b"]\n"
    return encode_matrix(field.astype(np.float32), text=True)
