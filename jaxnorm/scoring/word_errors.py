"""Count word errors."""

from collections.abc import Sequence
from typing import NamedTuple

import kaldialign

from jaxnorm.io.language.tags import is_tag


class Errors(NamedTuple):
    """The word errors in one or more utterances."""

    words: int
    insertions: int
    deletions: int
    substitutions: int


def count_errors(
    reference: Sequence[str], hypothesis: Sequence[str], *, tags: bool = False
) -> Errors:
    """The least edits that turn the reference's words into the hypothesis's.

    Unless `tags` count, those such as [noise] and <unk> are taken out of both.
    """
    if not tags:
        reference, hypothesis = (
            [w for w in words if not is_tag(w)] for words in (reference, hypothesis)
        )
    if not reference:
        return Errors(0, len(hypothesis), 0, 0)
    edits = kaldialign.edit_distance(list(reference), list(hypothesis))
    return Errors(len(reference), int(edits["ins"]), int(edits["del"]), int(edits["sub"]))
