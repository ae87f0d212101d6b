"""Forward-backward over each transcript and over the whole decoding graph."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxnorm.hmm.criteria import Contrast, mmi_contrast, mpe_contrast
from jaxnorm.hmm.graph import Tensor
from jaxnorm.hmm.inference import has_path
from jaxnorm.parallel.batching import bucket, plan_batches
from jaxnorm.parallel.devices import sharded
from jaxnorm.parallel.threads import threaded
from jaxnorm.search.graphs import WordGraph, stack_transcripts
from jaxnorm.search.labels import Labels
from jaxnorm.search.likelihoods import BLOCK, Likelihoods, Scorer, Window
from jaxnorm.search.trellis import Topology, Trellis, check_cells

_BATCH_CELLS = 2**23
# Posteriors below this are left out of the statistics, after an exact forward-backward.
_LEAST_POSTERIOR = 1e-3


class Posteriors(NamedTuple):
    numerator: Labels
    denominator: Labels
    objective: float


class _Shared(NamedTuple):
    competitors: Trellis
    phones: Int[Tensor, " states"] | None
    scale: float
    boost: float


def discriminate(
    likelihoods: Likelihoods,
    topology: Topology,
    graphs: Sequence[WordGraph],
    competitors: WordGraph,
    *,
    scale: float,
    boost: float = 0.0,
    phones: Int[np.ndarray, " states"] | None = None,
) -> Posteriors:
    """The posteriors and objective of MMI or, given the phone of each state, of MPE."""
    trellis = Trellis.of(topology, competitors.graph)
    shared = jax.device_put(_Shared(trellis, phones, scale, boost))
    lengths, width = likelihoods.lengths, len(competitors.word)
    offsets = np.cumsum(lengths) - lengths
    check_cells(int(lengths.max()), width)
    frames = 3 * min(bucket(_BATCH_CELLS // width) // 8, 1024)
    # Utterances that share a padded length also share a padded graph size.
    peers: dict[int, list[WordGraph]] = {}
    for members, _, length in plan_batches(lengths.tolist(), least=3 * BLOCK, fine=True):
        peers.setdefault(length, []).append(max((graphs[i] for i in members), key=_states))

    def batches() -> Iterator[tuple[Window, Scorer]]:
        for group, scorer in likelihoods.groups():
            plan = plan_batches(lengths[group].tolist(), frames=frames, least=3 * BLOCK, fine=True)
            for chosen, rows, length in plan:
                yield Window(group[chosen], rows, 0, length), scorer

    def run(batch: tuple[Window, Scorer]) -> Posteriors:
        window, scorer = batch
        own = [graphs[i] for i in window.members]
        stacked = stack_transcripts(own, window.rows, room_for=peers[window.frames])
        inputs = Trellis.of(topology, stacked), scorer(window), window.mask(lengths)
        contrast = jax.device_get(sharded(contrast_rows)(shared, inputs))
        return Posteriors(
            _sparse(contrast.numerator, offsets[window.members]),
            _sparse(contrast.denominator, offsets[window.members]),
            float(contrast.objective.sum()),
        )

    numerator, denominator, objectives = zip(*threaded(run, batches()), strict=True)
    return Posteriors(Labels.join(numerator), Labels.join(denominator), sum(objectives))


def _states(graph: WordGraph) -> int:
    return len(graph.word)


def _sparse(gamma: Float[np.ndarray, "rows frames states"], offsets: np.ndarray) -> Labels:
    kept = np.flatnonzero(gamma > _LEAST_POSTERIOR)
    row, frame, state = np.unravel_index(kept, gamma.shape)
    return Labels(offsets[row] + frame, state, gamma.flat[kept])


def contrast_rows(shared: _Shared, batch: tuple[Trellis, Array, Array]) -> Contrast:
    competitors, phones, scale, boost = shared

    def one(transcript: Trellis, scores: Array, mask: Array) -> Contrast:
        inputs = transcript.scaled(scale), competitors.scaled(scale), scores, mask
        if phones is None:
            contrast = mmi_contrast(*inputs, scale=scale, boost=boost)
        else:
            contrast = mpe_contrast(*inputs, phones=jnp.asarray(phones), scale=scale)
        usable = mask.any() & has_path(-jnp.abs(contrast.objective))
        return Contrast(*(jnp.where(usable, value, 0) for value in contrast))

    trellis, scores, mask = batch
    return jax.vmap(one)(trellis, scores.reshape(*mask.shape, -1), mask)
