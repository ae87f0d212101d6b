"""Add up the errors of utterances into the fields of a row of results, and compare two rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxnorm.scoring.intervals import BySpeaker, difference_interval, wer_interval
from jaxnorm.scoring.word_errors import Errors

Row = dict[str, Any]


def tally(counts: Sequence[Errors], speakers: Sequence[str]) -> Row:
    """The totals, the rate and its interval, and each speaker's share."""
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
        "interval": wer_interval(*blocks),
        "resampled": "speakers",
        "speakers": {str(name): _rate(int(e), int(w)) for name, e, w in by_speaker},
    }


def versus(row: Row, baseline: Row) -> Row:
    return {
        "system": baseline["system"],
        "difference": round(row["wer"] - baseline["wer"], 4),
        "interval": difference_interval(*paired(row, baseline)),
    }


def paired(row: Row, baseline: Row) -> tuple[BySpeaker, BySpeaker]:
    """Each speaker's errors in `row` less those in `baseline`, and each speaker's words."""
    ours, theirs = row["speakers"], baseline["speakers"]
    differences = [ours[name]["errors"] - theirs[name]["errors"] for name in ours]
    return np.array(differences), np.array([ours[name]["words"] for name in ours])


def _rate(errors: int, words: int) -> Row:
    return {"errors": errors, "words": words, "wer": round(100 * errors / max(words, 1), 4)}
