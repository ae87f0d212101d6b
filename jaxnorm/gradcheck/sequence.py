"""Checks of the contrasts of MMI and MPE, which training turns into statistics."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxnorm.gradcheck import plain
from jaxnorm.gradcheck.problem import SCALE, STATES, Problem
from jaxnorm.hmm.criteria import Contrast, mmi_contrast, mpe_contrast
from jaxnorm.hmm.graph import dense_graph
from jaxnorm.numerics.checking.checks import Check, check_gradient

_BOOST = 0.3
_PHONES = np.arange(STATES) // 2

_occupancies = jax.grad(plain.forward, argnums=1)


def _scores(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihoods, and each state's posterior under the transcript."""
    joint = jax.jit(plain.log_joint)(problem.model(), problem.x)
    scores = np.asarray(jax.nn.logsumexp(joint, axis=-1))
    return scores, np.asarray(jax.jit(_occupancies)(problem.numerator, SCALE * scores))


def _slopes(contrast: Contrast) -> dict[str, Array]:
    """In the log-likelihoods, and in a factor of the objective, which checks its value too."""
    gradient = SCALE * (contrast.numerator - contrast.denominator)
    return {"scores": gradient, "factor": contrast.objective}


def boosted_mmi(problem: Problem) -> Check:
    scores, correct = _scores(problem)

    def objective(at: dict[str, Array]) -> Array:
        rivals = plain.forward(problem.denominator, SCALE * at["scores"] - _BOOST * correct)
        return at["factor"] * (plain.forward(problem.numerator, SCALE * at["scores"]) - rivals)

    graphs = dense_graph(*problem.numerator), dense_graph(*problem.denominator)
    contrast = mmi_contrast(*graphs, jnp.asarray(scores), scale=SCALE, boost=_BOOST)
    return check_gradient(objective, {"scores": scores, "factor": 1.0}, _slopes(contrast))


def mpe(problem: Problem) -> Check:
    scores, correct = _scores(problem)
    accuracy = np.stack([correct[:, phone == _PHONES].sum(axis=1) for phone in _PHONES], axis=1)

    def objective(at: dict[str, Array]) -> Array:
        expected = _occupancies(problem.denominator, SCALE * at["scores"]) * accuracy
        return at["factor"] * expected.sum()

    graphs = dense_graph(*problem.numerator), dense_graph(*problem.denominator)
    contrast = mpe_contrast(*graphs, jnp.asarray(scores), phones=jnp.asarray(_PHONES), scale=SCALE)
    return check_gradient(objective, {"scores": scores, "factor": 1.0}, _slopes(contrast))
