"""Score hypotheses into the rows of results.json, and compare each with its baseline."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxnorm.corpus.utterances import Utterance
from jaxnorm.experiments.intervals import difference_interval, wer_interval
from jaxnorm.experiments.recipe import Condition
from jaxnorm.experiments.table import Json
from jaxnorm.experiments.word_errors import count_errors
from jaxnorm.io.files.text import split_words
from jaxnorm.recognizer.recognition.hypotheses import Heard


class Scored(NamedTuple):
    """One utterance under one condition."""

    utterance: Utterance
    hypothesis: str
    log_likelihood: float
    frames: int

    @staticmethod
    def of(utterance: Utterance, heard: Heard, weights: int) -> "Scored":
        """`weights` is the place of the decoding weights among those that were tried."""
        return Scored(utterance, heard.hypotheses[weights], heard.log_likelihood, heard.frames)


class Entry(NamedTuple):
    """What one system heard under one condition, at one point of a sweep, in one fold."""

    system: str
    baseline: str
    condition: Condition
    sweep: Json
    details: Json
    scored: list[Scored]


class _Tally(NamedTuple):
    row: Json
    baseline: str
    errors: np.ndarray
    words: np.ndarray


def make_rows(entries: Iterable[Entry], *, tags: bool = False) -> list[Json]:
    """A row for each system, sweep point and condition or group, pooled over folds."""
    pooled: dict[tuple[str, str], dict[str, list[Entry]]] = {}
    for entry in entries:
        own = pooled.setdefault((entry.system, repr(entry.sweep)), {})
        for name in (entry.condition.label, *entry.condition.groups):
            own[name] = [*own.pop(name, []), entry]  # so a group follows its last member
    tallies = [_tally(name, parts, tags) for own in pooled.values() for name, parts in own.items()]
    candidates: dict[tuple[str, str], list[_Tally]] = {}
    for tally in tallies:
        candidates.setdefault((tally.row["system"], tally.row["condition"]), []).append(tally)
    for row, baseline, errors, words in tallies:
        for other in candidates.get((baseline, row["condition"]), ()):
            same_point = other.row["sweep"].items() <= row["sweep"].items()
            if same_point and other.row is not row:
                row["versus"] = {
                    "system": baseline,
                    "difference": round(row["wer"] - other.row["wer"], 4),
                    "interval": difference_interval(errors - other.errors, words),
                }
    return [tally.row for tally in tallies]


def _rate(errors: float, words: float) -> float:
    return round(100 * errors / max(words, 1), 4)


def _tally(name: str, parts: Sequence[Entry], tags: bool) -> _Tally:
    first, scored = parts[0], [one for part in parts for one in part.scored]
    pairs = ((one.utterance.words or (), split_words(one.hypothesis)) for one in scored)
    counts = np.array([count_errors(*pair, tags=tags) for pair in pairs])
    words, errors = counts[:, 0], counts[:, 1:].sum(1)
    insertions, deletions, substitutions = counts[:, 1:].sum(0).tolist()
    speakers, speaker = np.unique([s.utterance.speaker for s in scored], return_inverse=True)
    blocks = np.bincount(speaker, errors), np.bincount(speaker, words)
    by_speaker = zip(speakers, *blocks, strict=True)
    row = {
        "system": first.system,
        "condition": name,
        "errors": int(errors.sum()),
        "words": int(words.sum()),
        "wer": _rate(int(errors.sum()), int(words.sum())),
        "insertions": insertions,
        "deletions": deletions,
        "substitutions": substitutions,
        "interval": wer_interval(*blocks),
        "resampled": "speakers",
        "sweep": first.sweep,
        **_pooled_details(parts),
        "speakers": {
            str(own): {"errors": int(e), "words": int(w), "wer": _rate(int(e), int(w))}
            for own, e, w in by_speaker
        },
    }
    if name == (own := first.condition).label:
        row |= {"noise": own.noise, "snr": first.sweep.get("snr", own.snr)} if own.noise else {}
        row |= {"channel": own.channel} if own.channel else {}
        row |= {"groups": list(own.groups)} if own.groups else {}
    if frames := sum(one.frames for one in scored):
        row["log_likelihood"] = round(sum(one.log_likelihood for one in scored) / frames, 4)
    return _Tally(row, first.baseline, *blocks)


def _pooled_details(parts: Sequence[Entry]) -> Json:
    """The details that all folds share, and the mean of those numbers that they do not."""
    details = {}
    for key, value in parts[0].details.items():
        values = [part.details[key] for part in parts]
        details[key] = value if values.count(value) == len(values) else np.mean(values, 0).tolist()
    return details
