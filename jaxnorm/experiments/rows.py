"""Score hypotheses into the rows of results.json, and compare each with its baseline."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxnorm.corpus.utterances import Utterance
from jaxnorm.experiments.recipe import Condition
from jaxnorm.experiments.table import Json, Row
from jaxnorm.io.files.text import split_words
from jaxnorm.io.tables.groups import grouped
from jaxnorm.recognizer.recognition.hypotheses import Heard
from jaxnorm.scoring.tallies import tally, versus
from jaxnorm.scoring.word_errors import Errors, count_errors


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
    """What one system heard under one condition, at one point of a sweep, in one fold and seed."""

    system: str
    baseline: str
    condition: Condition
    sweep: Json
    details: Json
    scored: list[Scored]
    seed: int = 0


def make_rows(entries: Iterable[Entry], *, tags: bool = False, spread: float = 0.0) -> list[Row]:
    """A row for each system, sweep point and condition or group, pooled over folds and seeds.

    `spread` is the standard deviation of a system's WER between trainings, if that is known.
    """
    rows, baselines = [], []
    for of_point in grouped(entries, lambda entry: (entry.system, repr(entry.sweep))).values():
        for name, parts in _by_condition(of_point).items():
            rows.append(_row(name, parts, tags, spread))
            baselines.append(parts[0].baseline)
    candidates = grouped(rows, lambda row: (row["system"], row["condition"]))
    for row, baseline in zip(rows, baselines, strict=True):
        for other in candidates.get((baseline, row["condition"]), ()):
            same_point = other["sweep"].items() <= row["sweep"].items()
            if same_point and other is not row:
                row["versus"] = versus(row, other)
    return rows


def _by_condition(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    """The entries of each condition and of each group, which follows its last member."""
    parts: dict[str, list[Entry]] = {}
    for entry in entries:
        for name in (entry.condition.label, *entry.condition.groups):
            parts[name] = [*parts.pop(name, []), entry]
    return parts


def _row(name: str, parts: Sequence[Entry], tags: bool, spread: float) -> Row:
    first, scored = parts[0], [one for part in parts for one in part.scored]
    pairs = ((one.utterance.words or (), split_words(one.hypothesis)) for one in scored)
    counts = [count_errors(*pair, tags=tags) for pair in pairs]
    row: Row = {"system": first.system, "condition": name}
    seeds = np.repeat([part.seed for part in parts], [len(part.scored) for part in parts])
    training: Row = {"spread": spread} if spread else {}
    if len(set(seeds)) > 1:
        training = {"seed_wers": _rates_by_seed(counts, seeds)}
    row |= tally(counts, [one.utterance.speaker for one in scored], training)
    row |= {"sweep": first.sweep, **_pooled_details(parts)}
    if name == (condition := first.condition).label:
        snr = first.sweep.get("snr", condition.snr)
        row |= {"noise": condition.noise, "snr": snr} if condition.noise else {}
        row |= {"recording": condition.recording} if condition.recording else {}
        row |= {"channel": condition.channel} if condition.channel else {}
        row |= {"groups": list(condition.groups)} if condition.groups else {}
    if frames := sum(one.frames for one in scored):
        row["log_likelihood"] = round(sum(one.log_likelihood for one in scored) / frames, 4)
    return row


def _rates_by_seed(counts: Sequence[Errors], seeds: np.ndarray) -> list[float]:
    totals = [np.array(counts)[seeds == seed].sum(axis=0) for seed in np.unique(seeds)]
    return [round(float(100 * sum(errors) / max(words, 1)), 4) for words, *errors in totals]


def _pooled_details(parts: Sequence[Entry]) -> Json:
    """Each detail as the folds give it or, where they differ, their mean."""
    details = {}
    for key, value in parts[0].details.items():
        values = [part.details[key] for part in parts]
        details[key] = value if values.count(value) == len(values) else np.mean(values, 0).tolist()
    return details
