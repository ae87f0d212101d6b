"""Losses on the outputs of a neural recognizer that need no transcript."""

from typing import Annotated

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.precision import matmul
from jaxnorm.numerics.rules import FINITE, POSITIVE, Weights, between, index_of
from jaxnorm.numerics.validation import checked

Logits = Annotated[Float[Array, "frames tokens"], FINITE]
Temperature = Annotated[Float[ArrayLike, ""], POSITIVE]

# SUTA's. A trained model is so sure of itself that its own posteriors give almost no gradient.
TEMPERATURE = 2.5


@checked
@jax.jit
def suta_loss(
    logits: Logits,
    mask: Weights | None = None,
    *,
    blank: Annotated[Int[ArrayLike, ""], index_of("tokens")] = 0,
    temperature: Temperature = TEMPERATURE,
    entropy_share: Annotated[Float[ArrayLike, ""], between(0, 1)] = 0.3,
) -> Float[Array, ""]:
    """How unsure a CTC model is: the loss of SUTA (Lin, Li and Lee, Interspeech 2022).

    With p_t = softmax(logits_t / temperature) and C_jk = sum_t p_tj p_tk,

        entropy   = the mean of -sum_j p_tj log p_tj over the frames whose best token is not blank
        confusion = the mean over the tokens j of 1 - C_jj / sum_k C_jk
        loss      = entropy_share entropy + (1 - entropy_share) confusion.

    Args:
        logits: the model's scores of each token, before the softmax.
        mask: true for the real frames, or a weight for each.
        blank: the index of CTC's blank.
        temperature: above 1, it flattens the posteriors.
        entropy_share: the weight of the entropy. The confusion has the rest.

    Returns:
        The loss, which is 0 for a model that is certain of every frame and uses every token.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import suta_loss
        >>> print(*(f"{suta_loss(scale * np.eye(3)):.2f}" for scale in (1.0, 10.0, 100.0)))
        0.78 0.10 0.00
    """
    logits, weights = masked(logits, mask)
    log_p = jax.nn.log_softmax(logits / temperature)
    p = jnp.exp(log_p)

    spoken = weights * (logits.argmax(axis=1) != blank)
    entropy = divide(matmul(spoken, -(p * log_p).sum(axis=1)), spoken.sum())

    # Row j of C sums to the total posterior of token j.
    diagonal, row_sums = matmul(weights, p * p), matmul(weights, p)
    confusion = divide(row_sums - diagonal, row_sums).mean()
    return entropy_share * entropy + (1 - entropy_share) * confusion


@checked
@jax.jit
def teacher_loss(
    logits: Logits,
    teacher: Logits,
    mask: Weights | None = None,
    *,
    temperature: Temperature = TEMPERATURE,
) -> Float[Array, ""]:
    """How far a model's posteriors are from a teacher's: the mean of sum_j q_tj log(q_tj / p_tj).

    Args:
        logits: the scores behind p, such as those of speech with noise added.
        teacher: the scores behind q, such as those of the same speech without the noise.
        mask: true for the real frames, or a weight for each.
        temperature: both are divided by it before the softmax.

    Returns:
        The Kullback-Leibler divergence per frame.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import teacher_loss
        >>> sure = 100 * np.eye(2)
        >>> print(f"{teacher_loss(sure, sure):.2f} {teacher_loss(0 * sure, sure):.2f}")
        0.00 0.69
    """
    (logits, weights), (teacher, _) = masked(logits, mask), masked(teacher, mask)
    log_p, log_q = (jax.nn.log_softmax(scores / temperature) for scores in (logits, teacher))
    divergence = (jnp.exp(log_q) * (log_q - log_p)).sum(axis=1)
    return divide(matmul(weights, divergence), weights.sum())
