"""One speaker's transform, guided by what was learned from the training speakers."""

from typing import NamedTuple

from jaxtyping import ArrayLike

from jaxnorm.transforms.affine import Estimate
from jaxnorm.transforms.basis import FmllrBasis, estimate_basis_fmllr
from jaxnorm.transforms.prior import TransformPrior, estimate_with_prior, widened_frames
from jaxnorm.transforms.rows import RowStatistics, estimate_rows, sharpened

Learned = TransformPrior | FmllrBasis | None

# Twice as many moves change a transform of speech by about 1e-4, and no error rate.
_MOVES = 10


class Estimator(NamedTuple):
    """What was `learned` from training speakers, if anything, and the options of a prior."""

    learned: Learned
    spread: float
    frames: float | None

    def estimate(
        self, stats: RowStatistics, prior: ArrayLike, *, structure: str = "full", blocks: int = 1
    ) -> Estimate:
        """`prior` pulls toward the identity, besides."""
        if self.learned is None:
            return estimate_rows(stats, structure=structure, blocks=blocks, prior=prior)
        stats = sharpened(stats, prior)
        if isinstance(self.learned, FmllrBasis):
            return estimate_basis_fmllr(stats, self.learned)
        frames = self.frames
        if frames is None and stats.beta is not None:
            frames = widened_frames(stats, self.learned)
        return estimate_with_prior(
            stats, self.learned, spread=self.spread, frames=frames, moves=_MOVES
        )
