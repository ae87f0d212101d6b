"""Score the words of any recognizer against a reference."""

import os
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, get_args

from jaxnorm.errors import InputError, quoted, some, suggest_or_list, warn
from jaxnorm.io.files.streams import PathLike, display_name
from jaxnorm.io.language.tags import is_ignored, spoken_words
from jaxnorm.io.language.transcripts import Line, TranscriptFormat, read_transcripts
from jaxnorm.io.tables.directories import read_utt2spk, require_keys
from jaxnorm.scoring.pairs import Pair, pair_words
from jaxnorm.scoring.spelling import Spelling, Unit
from jaxnorm.scoring.tallies import Row, tally, versus
from jaxnorm.scoring.word_errors import Errors, count_errors

Transcripts = PathLike | Mapping[str, str | Sequence[str]]

_WORTH_A_HINT = 0.1  # the share of the errors that are only of case or punctuation


class _Source(NamedTuple):
    name: str
    words: dict[str, tuple[str, ...]]
    speakers: dict[str, str]

    def without(self, keys: Container[str]) -> "_Source":
        return self._replace(words={key: one for key, one in self.words.items() if key not in keys})


def score(
    reference: Transcripts,
    *hypotheses: Transcripts,
    speakers: PathLike | Mapping[str, str] | None = None,
    unit: Unit = "words",
    ignore_case: bool = False,
    ignore_punctuation: bool = False,
    score_tags: bool = False,
    aligned: bool = False,
    reference_format: TranscriptFormat | None = None,
    hypothesis_format: TranscriptFormat | None = None,
    allow_commands: bool = False,
) -> list[Row]:
    """The error rate of each set of hypotheses, with a 95% interval over the speakers.

    An utterance with no hypothesis counts as deleted, and a hypothesis with no reference is left
    out. A `DataWarning` names both.

    Args:
        reference: a file of Kaldi text, trn, CTM or JSON lines; a data directory; or a dict from
            each utterance's key to its words, as a string or a list.
        *hypotheses: the same, one for each system. Later ones are compared with the first.
        speakers: each utterance's speaker, as a dict or an utt2spk file; by default those of a
            data directory or of JSON lines. Without any, each utterance counts as a speaker, and
            the intervals are too narrow if utterances share one.
        unit: "words"; "characters", which counts the space between two words as one; or "letters",
            which leaves spaces out, as is usual for Chinese.
        ignore_case: whether upper and lower case count as the same.
        ignore_punctuation: whether to drop punctuation, except an apostrophe within a word. Dashes
            and slashes then separate words.
        score_tags: whether tags such as [noise] and <unk> count as words.
        aligned: add "aligned" to each row: for each utterance, the pairs of a reference word and
            the word heard for it. None stands opposite an insertion or a deletion.
        reference_format: "text", "trn", "ctm" or "jsonl"; by default told by name or content.
        hypothesis_format: the same, for the files of hypotheses.
        allow_commands: whether to run a shell command in a Kaldi specifier.

    Returns:
        A row for each of `hypotheses`, as in `results.json`: "errors", "words", "wer", "interval",
        "speakers" and, after the first, "versus". "missing" and "extra" list the unmatched keys.

    Examples:
        >>> from jaxnorm import score
        >>> said = {"a1": "turn left now", "b1": "stop"}
        >>> (row,) = score(said, {"a1": "turn lift", "b1": "stop"}, aligned=True)
        >>> row["errors"], row["words"], row["wer"]
        (2, 4, 50.0)
        >>> row["aligned"]["a1"]
        [('turn', 'turn'), ('left', 'lift'), ('now', None)]
    """
    if unit not in get_args(Unit):
        raise InputError(f"unit is {unit!r}{suggest_or_list(str(unit), get_args(Unit))}")
    if not hypotheses:
        raise InputError("there are no hypotheses to score; give them after the reference")
    spelling = Spelling(unit, ignore_case, ignore_punctuation, score_tags)
    said = _load(reference, "the reference", reference_format, allow_commands, reference=True)
    if ignored := {key for key, words in said.words.items() if is_ignored(words)}:
        warn(f"marked ignore_time_segment_in_scoring, so not scored: {some(sorted(ignored))}")
    said = said.without(ignored)
    if not any(map(spelling.tokens, said.words.values())):
        raise InputError(f"{said.name} holds no words to score against")
    speaker_of = _speakers(said, speakers, allow_commands)
    rows = []
    for number, given in enumerate(hypotheses, 1):
        heard = _load(given, f"system {number}", hypothesis_format, allow_commands, reference=False)
        unmatched = _unmatched(said, heard.without(ignored))
        counts = _counts(said, heard, spelling)
        row = {"system": heard.name, "condition": said.name, "sweep": {}, "unit": unit}
        row |= tally(counts, [speaker_of.get(key, key) for key in said.words]) | unmatched
        rows.append(row if speaker_of else row | {"resampled": "utterances"})
        _hint_at_spelling(said, heard, spelling, rows[-1])
        if aligned:
            rows[-1]["aligned"] = _pairs(said, heard, spelling)
    return rows[:1] + [row | {"versus": versus(row, rows[0])} for row in rows[1:]]


def _load(
    given: Transcripts,
    name: str,
    form: TranscriptFormat | None,
    allow_commands: bool,
    *,
    reference: bool,
) -> _Source:
    speakers: dict[str, str] = {}
    if isinstance(given, Mapping):
        lines = {str(k): Line(k, _joined(words, k, name), name) for k, words in given.items()}
    elif isinstance(given, str | os.PathLike):
        name, folder = display_name(given), Path(given)
        if os.path.isdir(folder):  # noqa: PTH112, as a command may be too long for a file's name
            given = folder / "text"
            speakers = read_utt2spk(folder / "utt2spk") if (folder / "utt2spk").exists() else {}
        lines = read_transcripts(given, form, reference=reference, allow_commands=allow_commands)
    else:
        kind = type(given).__name__
        raise InputError(f"{name} is a {kind}; give a file, or a dict from keys to words")
    speakers |= {key: line.speaker for key, line in lines.items() if line.speaker}
    return _Source(name, {key: spoken_words(line.text) for key, line in lines.items()}, speakers)


def _joined(words: object, key: str, name: str) -> str:
    if isinstance(words, str):
        return words
    if isinstance(words, Sequence) and all(isinstance(word, str) for word in words):
        return " ".join(words)
    raise InputError(f"{name}: the words of {key!r} must be a string or a list of strings")


def _speakers(
    said: _Source, given: PathLike | Mapping[str, str] | None, allow_commands: bool
) -> Mapping[str, str]:
    if given is None and not said.speakers:
        return {}
    table: Mapping[str, str] = said.speakers
    name = said.name
    if isinstance(given, Mapping):
        table, name = {str(key): str(speaker) for key, speaker in given.items()}, "speakers"
    elif given is not None:
        table, name = read_utt2spk(given, allow_commands=allow_commands), display_name(given)
    require_keys(said.words, table, f"{name}: no speaker for")
    return table


def _unmatched(said: _Source, heard: _Source) -> dict[str, list[str]]:
    missing = [key for key in said.words if key not in heard.words]
    extra = [key for key in heard.words if key not in said.words]
    if extra and len(missing) == len(said.words):
        raise InputError(
            f"{heard.name} has keys such as {quoted(extra[0])}, and none of those of {said.name}, "
            f"such as {quoted(missing[0])}; make the keys agree, or name the formats"
        )
    if missing:
        warn(
            f"{heard.name}: no hypothesis for {len(missing)} of {len(said.words)} utterances, "
            f"whose words count as deleted: {some(missing)}"
        )
    if extra:
        warn(f"{heard.name}: no reference for {len(extra)} of its keys, left out: {some(extra)}")
    return {"missing": missing, "extra": extra}


def _tokens(
    said: _Source, heard: _Source, spelling: Spelling, key: str
) -> tuple[list[str], list[str]]:
    return spelling.tokens(said.words[key]), spelling.tokens(heard.words.get(key, ()))


def _counts(said: _Source, heard: _Source, spelling: Spelling) -> list[Errors]:
    return [count_errors(*_tokens(said, heard, spelling, key), tags=True) for key in said.words]


def _pairs(said: _Source, heard: _Source, spelling: Spelling) -> dict[str, list[Pair]]:
    return {key: pair_words(*_tokens(said, heard, spelling, key), key) for key in said.words}


def _hint_at_spelling(said: _Source, heard: _Source, spelling: Spelling, row: Row) -> None:
    if spelling.ignore_case or spelling.ignore_punctuation:
        return  # the user has chosen
    lenient = spelling._replace(ignore_case=True, ignore_punctuation=True)
    fewer = row["errors"] - sum(sum(one[1:]) for one in _counts(said, heard, lenient))
    if fewer > _WORTH_A_HINT * row["errors"]:
        warn(
            f"{heard.name}: {fewer} of its {row['errors']} errors are only of case or punctuation; "
            "--ignore-case and --ignore-punctuation leave such errors out"
        )
