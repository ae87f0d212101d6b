"""Transcripts as recognizers write them: Kaldi text, sclite's trn, CTM and JSON lines."""

import json
import math
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, Literal, NamedTuple

from jaxnorm.errors import InputError, quoted, suggest_or_list
from jaxnorm.io.files.foreign import refuse_foreign
from jaxnorm.io.files.streams import HEAD_BYTES, PathLike, display_name, open_input, peek
from jaxnorm.io.files.text import decode_text, numbered_lines, split_fields
from jaxnorm.io.formats.detection import parse_specifier
from jaxnorm.io.tables.groups import grouped

TranscriptFormat = Literal["text", "trn", "ctm", "jsonl"]
_Lines = Sequence[tuple[str, str]]  # each with the file and line to name in a message

_SUFFIXES = {".trn": "trn", ".ctm": "ctm", ".jsonl": "jsonl", ".json": "jsonl", ".ndjson": "jsonl"}
_JSON = re.compile(r'\s*\[?\s*\{\s*"')
# Sphinx writes a score after the key.
_TRN = re.compile(r"(.*)\(\s*([^\s()]+)(?:\s+-?[\d.]+)?\s*\)")
_CTM = re.compile(r"\S+\s+\S+\s+\d*\.\d+\s+\d*\.\d+\s+\S+(\s+\S+){0,3}")
_STM = re.compile(r"\S+\s+\S+\s+\S+\s+\d*\.\d+\s+\d*\.\d+(\s.*)?")
_ALTERNATIVES = re.compile(r"\{[^{}]*\s/\s[^{}]*\}|<ALT_BEGIN>")

# The fields of a JSON record, each list in order of preference.
_KEYS = ("id", "key", "utt", "utt_id", "uttid", "utterance_id", "utterance")
_PATHS = ("audio_filepath", "audio_path", "audio", "wav", "path", "file")
_TEXTS = ("text", "txt", "transcript", "transcription", "sentence", "words")
_SAID = ("reference", "ref", *_TEXTS)
_HEARD = ("pred_text", "prediction", "hypothesis", "hyp", *_TEXTS)
_SPEAKERS = ("speaker", "speaker_id", "spk")


class Line(NamedTuple):
    """One utterance's transcript."""

    key: str
    text: str
    where: str
    speaker: str | None = None


def read_transcripts(
    path: PathLike,
    form: TranscriptFormat | None = None,
    *,
    reference: bool,
    allow_commands: bool = False,
) -> dict[str, Line]:
    """By key. Unless `form` is given, the name's ending tells it, or else the content.

    A JSON record may hold both a `reference` and a hypothesis.
    """
    path = parse_specifier(path).name
    name = display_name(path)
    with open_input(path, allow_commands=allow_commands) as stream:
        head = peek(stream, HEAD_BYTES)
        if not _JSON.match(head.decode(errors="replace")):
            refuse_foreign(head, name)
        text = decode_text(stream, name)
    numbered = numbered_lines(text)
    lines = [(line, f"{name}, line {at}") for at, line in numbered if not line.startswith(";;")]
    readers: dict[str, Callable[[_Lines], Iterable[Line]]] = {
        "text": _kaldi_lines,
        "trn": _trn_lines,
        "ctm": _ctm_lines,
        "jsonl": lambda lines: _json_lines(lines, _SAID if reference else _HEARD),
    }
    chosen = form or _format_of(name, [line for line, _ in lines])
    if chosen not in readers:
        raise InputError(f"there is no format {chosen!r}{suggest_or_list(chosen, readers)}")
    found: dict[str, Line] = {}
    for one in readers[chosen](lines):
        if (first := found.setdefault(one.key, one)) is not one:
            raise InputError(
                f"{one.where}: duplicate key {quoted(one.key)}, first on "
                f"{first.where.rpartition(', ')[2]}; remove one, or name the format if it is not "
                f"{chosen}"
            )
        if _ALTERNATIVES.search(one.text):
            raise InputError(
                f"{one.where}: {quoted(one.key)} has sclite's alternatives, which are not scored "
                "here; keep one of each"
            )
    return found


def _format_of(name: str, lines: Sequence[str]) -> str:
    suffix = Path(name.lower().removesuffix(".gz")).suffix
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    if lines and _JSON.match(lines[0]):
        return "jsonl"
    # Most lines decide, so that a damaged one is named and does not change the format.
    for form, pattern in (("ctm", _CTM), ("stm", _STM), ("trn", _TRN)):
        fitting = [line for line in lines if pattern.fullmatch(line)]
        endings = {line.rpartition("(")[2] for line in fitting}  # keys differ, unlike "(laughs)"
        if form == "stm" and (suffix == ".stm" or 2 * len(fitting) > len(lines)):
            raise InputError(
                f"{name} is a NIST STM file, which is not read; give trn or Kaldi text"
            )
        if 2 * len(endings if form == "trn" else fitting) > len(lines):
            return form
    return "text"


def _kaldi_lines(lines: _Lines) -> Iterable[Line]:
    for line, where in lines:
        key, *rest = split_fields(line, 1)
        yield Line(key, "".join(rest), where)


def _trn_lines(lines: _Lines) -> Iterable[Line]:
    for line, where in lines:
        if not (found := _TRN.fullmatch(line)):
            raise InputError(f"{where}: expected WORDS (KEY), found {quoted(line)}")
        yield Line(found[2], found[1], where)


class _Timed(NamedTuple):
    recording: str
    channel: str
    start: float
    word: str
    where: str


def _ctm_lines(lines: _Lines) -> Iterable[Line]:
    """The channel joins the key only where a recording has several."""
    words = (_timed(line, where) for line, where in lines)
    for recording, own in grouped(words, lambda one: one.recording).items():
        channels = grouped(own, lambda one: one.channel)
        for channel, timed in channels.items():
            key = recording if len(channels) == 1 else f"{recording}-{channel}"
            ordered = sorted(timed, key=lambda one: one.start)
            yield Line(
                key, " ".join(one.word for one in ordered if one.word != "@"), timed[0].where
            )


def _timed(line: str, where: str) -> _Timed:
    if "<ALT" in line:
        raise InputError(f"{where}: sclite's alternatives are not scored here; keep one of each")
    try:
        recording, channel, start, duration, word, *_ = split_fields(line)
        if math.isfinite(float(start) + float(duration)):
            return _Timed(recording, channel, float(start), word, where)
    except ValueError:
        pass
    raise InputError(f"{where}: expected KEY CHANNEL START DURATION WORD, found {quoted(line)}")


def _json_lines(lines: _Lines, texts: Sequence[str]) -> Iterable[Line]:
    records = [(_record(line, where), where) for line, where in lines]
    names = [str(_field(record, (*_KEYS, *_PATHS), where)) for record, where in records]
    stems = [PurePosixPath(name).stem for name in names]
    short_names = stems if len(set(stems)) == len(set(names)) else names
    for (record, where), name, short in zip(records, names, short_names, strict=True):
        text = _field(record, texts, where)
        if isinstance(text, list) and all(isinstance(word, str) for word in text):
            text = " ".join(text)
        if not isinstance(text, str):
            raise InputError(
                f"{where}: the words of {quoted(name)} are not a string or a list of them"
            )
        speaker = next((str(record[k]) for k in _SPEAKERS if record.get(k) is not None), None)
        yield Line(name if record.keys() & set(_KEYS) else short, text, where, speaker)


def _record(line: str, where: str) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict):
        raise InputError(f"{where}: expected one JSON object on each line, found {quoted(line)}")
    return record


def _field(record: dict[str, Any], names: Sequence[str], where: str) -> Any:
    for name in names:
        if name in record:
            return record[name]
    raise InputError(f"{where}: the record needs one of the fields {', '.join(names)}")
