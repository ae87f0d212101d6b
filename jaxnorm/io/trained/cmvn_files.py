"""CMVN statistics as Kaldi, WeNet, ESPnet, fairseq and torchaudio store them."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxnorm.errors import InputError, quoted, shortened, some
from jaxnorm.io.files.streams import PathLike, exists, head_of, open_input
from jaxnorm.io.files.text import decode_text, marked_encoding
from jaxnorm.io.formats.detection import Format, identify
from jaxnorm.io.formats.npy import index_npz
from jaxnorm.io.tables.reading import EVERYONE, read_by_owner

# The names of the sum, the sum of squares and the count.
_SUMS = (("mean_stat", "var_stat", "frame_num"), ("sum", "sum_square", "count"))
# Beside "mean": the power of the deviation that each of these is.
_SPREADS = {"std": 1, "stddev": 1, "var": 2, "istd": -1, "invstddev": -1}


def read_cmvn(
    source: PathLike, *, allow_commands: bool = False
) -> tuple[dict[str, np.ndarray], set[Path]]:
    """Kaldi's matrices by speaker, by utterance or for `EVERYONE`, and the files that were read."""
    if fields := named_statistics(source):
        return {EVERYONE: _as_kaldi(fields, str(source))}, {Path(source)}
    return read_by_owner(source, allow_commands=allow_commands)


def named_statistics(source: PathLike) -> dict[str, object]:
    """The fields of a JSON or .npz file that holds statistics by name. Other files have none."""
    if not (exists(source) and Path(source).is_file()):
        return {}
    head, known = head_of(source), {"mean"}.union(_SPREADS, *_SUMS)
    with open_input(source) as stream:
        if identify(head) is Format.NPZ:
            loaders = dict(index_npz(stream, str(source), scalars=True))
            return {k: load() for k, load in loaders.items()} if known >= loaders.keys() else {}
        opening = head.decode(marked_encoding(head) or "utf-8", "replace").lstrip("\ufeff \t\r\n")
        if not (opening.startswith("{") and any(f'"{name}"' in opening for name in known)):
            return {}
        text = decode_text(stream, str(source))
    try:
        return dict(json.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: damaged JSON ({shortened(str(error))})") from None


def _as_kaldi(fields: Mapping[str, object], name: str) -> np.ndarray:
    def numbers(key: str) -> np.ndarray:
        try:
            values = np.array(fields[key], float).ravel()
        except (ValueError, TypeError, OverflowError):
            values = np.zeros(0)
        if not (len(values) and np.isfinite(values).all()):
            raise InputError(f"{name}, key {quoted(key)}: expected finite numbers")
        return values

    if names := next((keys for keys in _SUMS if fields.keys() >= set(keys)), None):
        sums, squares, count = map(numbers, names)
    elif "mean" in fields and (spread := next((key for key in _SPREADS if key in fields), None)):
        sums, spreads, count = numbers("mean"), numbers(spread), np.ones(1)
        with np.errstate(all="ignore"):
            variances = np.sign(spreads) * np.abs(spreads) ** (2 / _SPREADS[spread])
            squares = variances + sums**2 if len(sums) == len(spreads) else spreads
    else:
        raise InputError(
            f"{name} has {some(map(quoted, fields))}; CMVN statistics need mean_stat, var_stat and "
            "frame_num, or sum, sum_square and count, or mean and std"
        )
    if len(sums) != len(squares) or len(count) != 1:
        raise InputError(
            f"{name} has {len(sums)} means, {len(squares)} variances and {len(count)} counts; "
            "expected as many means as variances, and one count"
        )
    return np.array([[*sums, count[0]], [*squares, 0]])
