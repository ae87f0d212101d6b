"""Score hypotheses into the rows of results.json, and compare each with its baseline."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxnorm.corpus.utterances import Utterance
from jaxnorm.experiments.intervals import BySpeaker, difference_interval, wer_interval
from jaxnorm.experiments.recipe import Condition
from jaxnorm.experiments.table import Json, Row
from jaxnorm.experiments.word_errors import count_errors
from jaxnorm.io.files.text import split_words
from jaxnorm.io.tables.groups import grouped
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


def make_rows(entries: Iterable[Entry], *, tags: bool = False) -> list[Row]:
    """A row for each system, sweep point and condition or group, pooled over folds."""
    rows, baselines = [], []
    for of_point in grouped(entries, lambda entry: (entry.system, repr(entry.sweep))).values():
        for name, parts in _by_condition(of_point).items():
            rows.append(_row(name, parts, tags))
            baselines.append(parts[0].baseline)
    candidates = grouped(rows, lambda row: (row["system"], row["condition"]))
    for row, baseline in zip(rows, baselines, strict=True):
        for other in candidates.get((baseline, row["condition"]), ()):
            same_point = other["sweep"].items() <= row["sweep"].items()
            if same_point and other is not row:
                row["versus"] = {
                    "system": baseline,
                    "difference": round(row["wer"] - other["wer"], 4),
                    "interval": difference_interval(*paired(row, other)),
                }
    return rows


def paired(row: Row, baseline: Row) -> tuple[BySpeaker, BySpeaker]:
    """Each speaker's errors in `row` less those in `baseline`, and each speaker's words."""
    ours, theirs = row["speakers"], baseline["speakers"]
    differences = [ours[name]["errors"] - theirs[name]["errors"] for name in ours]
    return np.array(differences), np.array([ours[name]["words"] for name in ours])


def _by_condition(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    """The entries of each condition and of each group, which follows its last member."""
    parts: dict[str, list[Entry]] = {}
    for entry in entries:
        for name in (entry.condition.label, *entry.condition.groups):
            parts[name] = [*parts.pop(name, []), entry]
    return parts


def _rate(errors: float, words: float) -> float:
    return round(100 * errors / max(words, 1), 4)


def _row(name: str, parts: Sequence[Entry], tags: bool) -> Row:
    first, scored = parts[0], [one for part in parts for one in part.scored]
    pairs = ((one.utterance.words or (), split_words(one.hypothesis)) for one in scored)
    counts = np.array([count_errors(*pair, tags=tags) for pair in pairs])
    words, errors = counts[:, 0], counts[:, 1:].sum(1)
    insertions, deletions, substitutions = counts[:, 1:].sum(0).tolist()
    speakers, speaker_of = np.unique([s.utterance.speaker for s in scored], return_inverse=True)
    blocks = np.bincount(speaker_of, errors), np.bincount(speaker_of, words)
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
            str(speaker): {"errors": int(e), "words": int(w), "wer": _rate(int(e), int(w))}
            for speaker, e, w in by_speaker
        },
    }
    if name == (condition := first.condition).label:
        snr = first.sweep.get("snr", condition.snr)
        row |= {"noise": condition.noise, "snr": snr} if condition.noise else {}
        row |= {"channel": condition.channel} if condition.channel else {}
        row |= {"groups": list(condition.groups)} if condition.groups else {}
    if frames := sum(one.frames for one in scored):
        row["log_likelihood"] = round(sum(one.log_likelihood for one in scored) / frames, 4)
    return row


def _pooled_details(parts: Sequence[Entry]) -> Json:
    """Each detail as the folds give it or, where they differ, their mean."""
    details = {}
    for key, value in parts[0].details.items():
        values = [part.details[key] for part in parts]
        details[key] = value if values.count(value) == len(values) else np.mean(values, 0).tolist()
    return details
