"""Word error rates and their bootstrap intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import kaldialign
import numpy as np
from jaxtyping import Float

from jaxnorm.io.tags import is_tag

_RESAMPLES = 2000


class Errors(NamedTuple):
    """The word errors in one or more utterances."""

    words: int
    insertions: int
    deletions: int
    substitutions: int

    @property
    def total(self) -> int:
        return self.insertions + self.deletions + self.substitutions


def count_errors(
    reference: Sequence[str], hypothesis: Sequence[str], *, tags: bool = False
) -> Errors:
    """The least edits that turn the reference's words into the hypothesis's.

    Unless `tags` count, those such as [noise] and <unk> are taken out of both.
    """
    if not tags:
        reference, hypothesis = (
            [w for w in own if not is_tag(w)] for own in (reference, hypothesis)
        )
    if not reference:
        return Errors(0, len(hypothesis), 0, 0)
    edits = kaldialign.edit_distance(list(reference), list(hypothesis))
    return Errors(len(reference), int(edits["ins"]), int(edits["del"]), int(edits["sub"]))


def bootstrap(
    errors: Float[np.ndarray, " blocks"], words: Float[np.ndarray, " blocks"], *, seed: int = 0
) -> tuple[float, float]:
    """The 95% interval of 100 * errors / words when blocks are drawn with replacement.

    Given two systems' differences in errors on each block, this is the paired bootstrap.
    """
    random = np.random.default_rng(seed)
    draws = (random.integers(len(words), size=len(words)) for _ in range(_RESAMPLES))
    rates = [100 * errors[drawn].sum() / max(words[drawn].sum(), 1) for drawn in draws]
    low, high = np.percentile(rates, [2.5, 97.5])
    return float(low), float(high)
