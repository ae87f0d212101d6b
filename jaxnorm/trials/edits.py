"""Word errors as a pure function."""

from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxnorm.numerics.rules import ANYTHING
from jaxnorm.numerics.validation import checked


@checked
@jax.jit
def word_errors(
    reference: Annotated[Int[Array, "*batch spoken"], ANYTHING],
    hypothesis: Annotated[Int[Array, "*batch heard"], ANYTHING],
) -> Int[Array, "*batch"]:
    """The least insertions, deletions and substitutions that turn one into the other.

    Args:
        reference: the numbers of the true words. Negative ones are padding, wherever they stand.
        hypothesis: those of the recognized words, likewise.

    Returns:
        The errors of each utterance.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import word_errors
        >>> print(word_errors(np.array([4, 7, 7, -1]), np.array([7, 7, 2])))
        2
    """
    return _edits(reference, hypothesis)


@partial(jnp.vectorize, signature="(r),(h)->()")
def _edits(reference: Array, hypothesis: Array) -> Array:
    # Entry j of a row is the distance of the hypothesis so far from the reference's first j places.
    deletions = jnp.pad(jnp.cumsum(reference >= 0), (1, 0))

    def next_row(row: Array, word: Array) -> tuple[Array, None]:
        paired = jnp.where(reference >= 0, row[:-1] + (reference != word), row[1:] + 1)
        best = jnp.minimum(row + 1, jnp.concatenate([row[:1] + 1, paired]))
        return jnp.where(word >= 0, lax.cummin(best - deletions) + deletions, row), None

    return lax.scan(next_row, deletions, hypothesis)[0][-1]
