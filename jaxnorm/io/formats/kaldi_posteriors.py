"""Kaldi's Posterior objects, binary and text: for each frame, pairs of an id and a weight."""

import os
import re
import struct
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.errors import quoted
from jaxnorm.io.files.limits import MAX_TEXT_BYTES
from jaxnorm.io.files.streams import peek
from jaxnorm.io.formats.kaldi import KaldiReader

# In binary, every number is a byte that gives its size, and then its four bytes.
_NUMBER = struct.Struct("<Bi")
_TWO_FRAMES = re.compile(rb"[ \t]*\[[^\[\]]*\][ \t]*\[")
_ID = re.compile(rb"-?[0-9]{1,9}")


class Posteriors(NamedTuple):
    """An utterance's posteriors, as a list of the entries that are not zero.

    Accumulators take them as `x[frames], ids, weights`, once the ids are states.

    Attributes:
        frames: the frame of each entry, in rising order. A frame may have none, or several.
        ids: each entry's transition id or pdf.
        weights: each entry's posterior.
        length: the number of frames in the utterance.
    """

    frames: Int[np.ndarray, " entries"]
    ids: Int[np.ndarray, " entries"]
    weights: Float[np.ndarray, " entries"]
    length: int


def at_posteriors(reader: KaldiReader) -> bool:
    """Whether the object here can only be posteriors.

    Nothing marks them. In binary they begin as an alignment does, but numbers go on where its next
    key would stand. In text, a second bracket opens on the line.
    """
    start = reader.stream.tell()
    if not reader.binary:
        found = bool(_TWO_FRAMES.match(reader.stream.readline(MAX_TEXT_BYTES)))
    elif peek(reader.stream, 1) == b"\4" and (length := reader.integer()) > 0:
        reader.stream.seek(min(start + (1 + length) * _NUMBER.size, reader.end))
        found = reader.stream.read(1) == b"\4"
    else:
        found = False
    reader.stream.seek(start)
    return found


def skip_posteriors(reader: KaldiReader) -> None:
    if reader.binary:
        _pass_frames(reader)
    else:
        reader.stream.readline(MAX_TEXT_BYTES)


def decode_posteriors(reader: KaldiReader) -> Posteriors:
    counts, ids, weights = _binary_entries(reader) if reader.binary else _text_entries(reader)
    return Posteriors(np.repeat(np.arange(len(counts)), counts), ids, weights, len(counts))


def _pass_frames(reader: KaldiReader) -> list[int]:
    """Go to the end of binary posteriors. Returns the number of entries in each frame."""
    counts, length = [], reader.integer()
    left = reader.end - reader.stream.tell()
    for frame in range(length):
        number = reader.stream.read(_NUMBER.size)
        size, count = _NUMBER.unpack(number) if len(number) == _NUMBER.size else (0, 0)
        left -= (1 + 2 * count) * _NUMBER.size
        if size != 4 or count < 0 or left < 0:
            reader.stream.seek(-len(number), os.SEEK_CUR)
            reader.fail(f"posteriors truncated or damaged at frame {frame} of {length}")
        reader.stream.seek(2 * count * _NUMBER.size, os.SEEK_CUR)
        counts.append(count)
    return counts


def _binary_entries(reader: KaldiReader) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    first_frame = reader.stream.tell() + _NUMBER.size
    counts = np.array(_pass_frames(reader), int)
    sizes = 1 + 2 * counts
    reader.stream.seek(first_frame)
    numbers = reader.sized_integers(int(sizes.sum()))
    pairs = np.delete(numbers, np.cumsum(sizes) - sizes).reshape(-1, 2)
    return counts, pairs[:, 0].copy(), pairs[:, 1].copy().view("<f4")


def _text_entries(reader: KaldiReader) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    start = reader.stream.tell()
    *frames, rest = reader.stream.readline(MAX_TEXT_BYTES).split(b"]")
    counts, ids, weights = [], list[int](), list[float]()
    try:
        for text in frames:
            before, opened, inside = text.partition(b"[")
            words = inside.split()
            if before.strip() or not opened or len(words) % 2:
                raise ValueError
            if not all(map(_ID.fullmatch, words[::2])):
                raise ValueError
            ids += map(int, words[::2])
            weights += map(float, words[1::2])
            counts.append(len(words) // 2)
            start += len(text) + 1
        if (text := rest).strip():
            raise ValueError
    except ValueError:
        reader.stream.seek(start)
        reader.fail(
            f"frame {len(counts)} of these posteriors is truncated or damaged: "
            f"expected [ ID WEIGHT ... ], found {quoted(text.strip())}",
            "correct the text, with each key's frames on one line",
        )
    with np.errstate(over="ignore"):
        return np.array(counts, int), np.array(ids, np.int32), np.array(weights, np.float32)
