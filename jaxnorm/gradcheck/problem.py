"""One small random problem, in the package's terms and in plain ones."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.statistics import Moments, accumulate_moments
from jaxnorm.gradcheck import plain
from jaxnorm.hmm.graph import dense_graph
from jaxnorm.hmm.inference import occupancies
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.dllt import class_log_likelihoods
from jaxnorm.transforms.mllr import adapt_means
from jaxnorm.transforms.tree import RegressionTree

STATES, COMPONENTS, DIMS, CLASSES, SPEAKERS, FRAMES = 8, 2, 3, 2, 2, 240
SCALE = 0.5
SWEEPS = 3000  # the row updates converge linearly
TREE = RegressionTree.flat(np.arange(STATES) % CLASSES)
LABELS = np.arange(FRAMES) * STATES // FRAMES
UNCHANGED = Affine._make((np.tile(np.eye(DIMS), (CLASSES, 1, 1)), np.zeros((CLASSES, DIMS))))


class Problem(NamedTuple):
    """Speakers who each pass once through the states, and transforms to start from."""

    gmm: Gmm
    speakers: np.ndarray
    transforms: list[Affine]
    numerator: plain.Hmm
    denominator: plain.Hmm

    @property
    def x(self) -> np.ndarray:
        """The first speaker's frames."""
        return self.speakers[0]

    def model(
        self, features: plain.Transforms = UNCHANGED, means: plain.Transforms = UNCHANGED
    ) -> plain.Parameters:
        """The plain model under transforms of the features and the means: one, or one a class."""

        def per_state(a: Array | np.ndarray, b: Array | np.ndarray) -> plain.Transforms:
            classes = TREE.classes if a.ndim == 3 else np.zeros(STATES, int)
            return a.reshape(-1, DIMS, DIMS)[classes], b.reshape(-1, DIMS)[classes]

        mixture = np.log(self.gmm.weights), self.gmm.means, self.gmm.variances
        return plain.Parameters(*mixture, per_state(*features), per_state(*means))

    def gamma(self, model: plain.Parameters, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plain numerator and denominator occupancies."""
        numerator, denominator = (
            np.asarray(plain.posteriors(model, x, hmm, SCALE))
            for hmm in (self.numerator, self.denominator)
        )
        return numerator, denominator

    def mmi(self, model: plain.Parameters, x: np.ndarray) -> Float[Array, ""]:
        return plain.mmi(plain.log_joint(model, x), self.numerator, self.denominator, SCALE)

    def aligned(self, x: np.ndarray) -> np.ndarray:
        """The plain occupancies under `LABELS`."""
        joint = np.exp(jax.jit(plain.log_joint)(self.model(), x))
        return joint / joint.sum(axis=-1, keepdims=True) * np.eye(STATES)[LABELS, :, None]

    def moments(
        self, x: np.ndarray, features: Affine = UNCHANGED, means: Affine = UNCHANGED
    ) -> tuple[Moments, Moments]:
        """The package's full numerator and denominator moments, from its forward-backward."""
        gmm = adapt_means(self.gmm, means, TREE.classes)
        scores = SCALE * np.asarray(jax.jit(class_log_likelihoods)(gmm, features, TREE.classes, x))
        seen = (x @ features.matrix.mT + features.bias[:, None])[TREE.classes].reshape(-1, DIMS)
        states = np.repeat(np.arange(STATES), FRAMES)
        numerator, denominator = (
            accumulate_moments(gmm, seen, states, np.ravel(gamma, order="F"), full=True)
            for gamma in (
                np.asarray(occupancies(dense_graph(*hmm), scores)[0])
                for hmm in (self.numerator, self.denominator)
            )
        )
        return jax.device_get((numerator, denominator))


def random_problem(seed: int) -> Problem:
    random = np.random.default_rng(seed)
    shape = (STATES, COMPONENTS, DIMS)
    weights = random.dirichlet(np.full(COMPONENTS, 10.0), STATES)
    gmm = Gmm._make((weights, 1 + random.normal(size=shape), random.uniform(0.7, 1.5, shape)))

    def near_identity(*stack: int) -> Affine:
        matrix = np.eye(DIMS) + 0.1 * random.normal(size=(*stack, DIMS, DIMS))
        return Affine._make((matrix, 0.2 * random.normal(size=(*stack, DIMS))))

    chosen = (LABELS, random.integers(COMPONENTS, size=(SPEAKERS, FRAMES)))
    x = random.normal(gmm.means[chosen], np.sqrt(gmm.variances[chosen]))
    channels = near_identity(SPEAKERS)
    loop = np.log(random.dirichlet(np.ones(STATES), STATES) / 4 + 3 * np.eye(STATES) / 4)
    step = np.subtract.outer(np.arange(STATES), np.arange(STATES))
    forbidden = np.where(step == 0, 0, -1e30)
    return Problem(
        gmm,
        x @ channels.matrix.mT + channels.bias[:, None],
        [near_identity(CLASSES) for _ in range(SPEAKERS)],
        plain.Hmm(forbidden[0], np.where(step == -1, loop, loop + forbidden), forbidden[-1]),
        plain.Hmm(np.zeros(STATES), loop, np.zeros(STATES)),
    )
