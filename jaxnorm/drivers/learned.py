"""fMLLR from little speech, over many speakers or utterances: their statistics, then estimates."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxnorm.drivers.chunks import CHUNK, Chunk, Speaker, per_speaker
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.labels import labelled
from jaxnorm.parallel.batching import map_items
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.basis import FmllrBasis, estimate_basis_fmllr
from jaxnorm.transforms.fmllr import fmllr_statistics
from jaxnorm.transforms.prior import TransformPrior, estimate_with_prior
from jaxnorm.transforms.rows import RowStatistics, estimate_rows, sharpened

Learned = TransformPrior | FmllrBasis | None

_SHORT_CHUNK = 512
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
        return estimate_with_prior(
            stats, self.learned, spread=self.spread, frames=self.frames, moves=_MOVES
        )


def each_statistics(
    gmm: Gmm, speakers: Sequence[Speaker], current: Affine, frames: int
) -> Iterator[RowStatistics]:
    """Each one's full statistics, with posteriors under its own of the `current` transforms.

    They have that many `frames` together.
    """
    states, _, dims = gmm.means.shape
    size = _SHORT_CHUNK if frames < len(speakers) * CHUNK / 4 else CHUNK
    return per_speaker(_statistics, gmm, speakers, states, dims, size=size, own=current)


def each_estimate(
    estimator: Estimator,
    stats: Iterable[RowStatistics],
    priors: np.ndarray,
    *,
    structure: str,
    blocks: int,
) -> Estimate:
    """The estimates, stacked. `priors` has each one's pull toward the identity."""
    items = zip(stats, priors.astype(np.float32), strict=True)
    return map_items(_estimate, estimator, items, len(priors), structure=structure, blocks=blocks)


def _statistics(gmm: Gmm, batch: tuple[Chunk[Array], Affine]) -> RowStatistics:
    def of_chunk(item: tuple[Chunk[Array], Affine]) -> RowStatistics:
        chunk, current = item
        return fmllr_statistics(gmm, labelled(*chunk, states=len(gmm.weights)), 1, current)

    return jax.lax.map(of_chunk, batch)


def _estimate(
    estimator: Estimator, stats: RowStatistics, prior: Array, *, structure: str, blocks: int
) -> Estimate:
    return estimator.estimate(stats, prior, structure=structure, blocks=blocks)
