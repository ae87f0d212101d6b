"""Add up the errors of utterances into the fields of a row of results, and compare two rows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxnorm.scoring.intervals import BySpeaker, Doubt, Rate, rate_of, wer_interval
from jaxnorm.scoring.word_errors import Errors

Row = dict[str, Any]


def tally(counts: Sequence[Errors], speakers: Sequence[str], training: Row | None = None) -> Row:
    """The totals, the rate and its interval, and each speaker's share.

    `training` says how the rate varies between trainings: by their `seed_wers`, or as a `spread`.
    """
    training = training or {}
    table = np.array(counts)
    words, errors = table[:, 0], table[:, 1:].sum(1)
    insertions, deletions, substitutions = table[:, 1:].sum(0).tolist()
    names, speaker_of = np.unique(speakers, return_inverse=True)
    blocks = np.bincount(speaker_of, errors), np.bincount(speaker_of, words)
    by_speaker = zip(names, *blocks, strict=True)
    return {
        **_rate(int(errors.sum()), int(words.sum())),
        "insertions": insertions,
        "deletions": deletions,
        "substitutions": substitutions,
        "interval": wer_interval(*blocks, _training_doubt(training)),
        **training,
        "resampled": "speakers",
        "speakers": {str(name): _rate(int(e), int(w)) for name, e, w in by_speaker},
    }


def versus(row: Row, baseline: Row) -> Row:
    rate = difference_of(row, baseline)
    return {
        "system": baseline["system"],
        "difference": round(row["wer"] - baseline["wer"], 4),
        "interval": rate and rate.interval(),
    }


def difference_of(row: Row, baseline: Row) -> Rate | None:
    """Paired by speaker and, if there are several, by seed."""
    rate = rate_of(*paired(row, baseline))
    if "seed_wers" in row:
        doubt = Doubt.of_mean(np.subtract(row["seed_wers"], baseline["seed_wers"]))
    else:
        doubt = Doubt(math.hypot(row.get("spread", 0), baseline.get("spread", 0)))
    return rate and rate.widened(doubt)


def _training_doubt(row: Row) -> Doubt:
    if "seed_wers" in row:
        return Doubt.of_mean(np.array(row["seed_wers"]))
    return Doubt(row.get("spread", 0))


def paired(row: Row, baseline: Row) -> tuple[BySpeaker, BySpeaker]:
    """Each speaker's errors in `row` less those in `baseline`, and each speaker's words."""
    ours, theirs = row["speakers"], baseline["speakers"]
    differences = [ours[name]["errors"] - theirs[name]["errors"] for name in ours]
    return np.array(differences), np.array([ours[name]["words"] for name in ours])


def _rate(errors: int, words: int) -> Row:
    return {"errors": errors, "words": words, "wer": round(100 * errors / max(words, 1), 4)}
