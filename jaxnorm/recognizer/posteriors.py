"""Forward-backward over each transcript and over the whole decoding graph."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxnorm.hmm.criteria import mmi_contrast, mpe_contrast
from jaxnorm.hmm.inference import has_path
from jaxnorm.parallel.batching import bucket, pad_stack, plan_batches
from jaxnorm.parallel.devices import sharded
from jaxnorm.parallel.threads import threaded
from jaxnorm.recognizer.graphs import WordGraph, stack_transcripts
from jaxnorm.recognizer.labels import Labels
from jaxnorm.recognizer.model import Model, SpeakerModels
from jaxnorm.recognizer.scores import BLOCK, Trellis, check_cells, score_batch, speaker_tables

_BATCH_CELLS = 2**23
# Posteriors below this are left out of the statistics, after an exact forward-backward.
_LEAST_POSTERIOR = 1e-3


class Posteriors(NamedTuple):
    numerator: Labels
    denominator: Labels
    objective: float


def discriminate(
    model: Model,
    features: Sequence[Float[np.ndarray, "frames dims"]],
    graphs: Sequence[WordGraph],
    competitors: WordGraph,
    *,
    scale: float,
    boost: float = 0.0,
    phones: Int[np.ndarray, " states"] | None = None,
    adapted: SpeakerModels | None = None,
) -> Posteriors:
    """The posteriors and objective of MMI or, given the phone of each state, of MPE."""
    shared = jax.device_put((Trellis.of(model, competitors.graph), phones, scale, boost))
    lengths = np.array([len(x) for x in features], int)
    offsets, width = np.cumsum(lengths) - lengths, len(competitors.word)
    check_cells(int(lengths.max()), width)
    frames = 3 * min(bucket(_BATCH_CELLS // width) // 8, 1024)
    # Utterances that share a padded length also share a padded graph size.
    peers: dict[int, list[WordGraph]] = {}
    for members, _, length in plan_batches(lengths.tolist(), least=3 * BLOCK, fine=True):
        peers.setdefault(length, []).append(max((graphs[i] for i in members), key=_states))

    def batches() -> Iterator[tuple]:
        for group, table, owners in speaker_tables(model, adapted, len(features)):
            plan = plan_batches(lengths[group].tolist(), frames=frames, least=3 * BLOCK, fine=True)
            for chosen, rows, length in plan:
                yield table, group[chosen], np.resize(owners[chosen], rows), length

    def run(batch: tuple) -> Posteriors:
        table, members, owners, length = batch
        rows = len(owners)
        x = pad_stack([features[i] for i in members], rows, length)
        mask = np.arange(length) < np.pad(lengths[members], (0, rows - len(members)))[:, None]
        own = stack_transcripts([graphs[i] for i in members], rows, room_for=peers[length])
        inputs = Trellis.of(model, own), score_batch(table, x, mask, owners), mask
        *gammas, objective = jax.device_get(sharded(contrast_rows)(shared, inputs))
        sparse = []
        for gamma in gammas:
            kept = np.flatnonzero(gamma > _LEAST_POSTERIOR)
            row, frame, state = np.unravel_index(kept, gamma.shape)
            sparse.append(Labels(offsets[members[row]] + frame, state, gamma.flat[kept]))
        return Posteriors(sparse[0], sparse[1], float(objective.sum()))

    numerator, denominator, objectives = zip(*threaded(run, batches()), strict=True)
    return Posteriors(Labels.join(numerator), Labels.join(denominator), sum(objectives))


def _states(graph: WordGraph) -> int:
    return len(graph.word)


def contrast_rows(shared: tuple, batch: tuple[Trellis, Array, Array]) -> list[Array]:
    competitors, phones, scale, boost = shared

    def one(transcript: Trellis, scores: Array, mask: Array) -> list[Array]:
        inputs = transcript.scaled(scale), competitors.scaled(scale), scores, mask
        if phones is None:
            contrast = mmi_contrast(*inputs, scale=scale, boost=boost)
        else:
            contrast = mpe_contrast(*inputs, phones=phones, scale=scale)
        usable = mask.any() & has_path(-jnp.abs(contrast.objective))
        return [jnp.where(usable, value, 0) for value in contrast]

    trellis, scores, mask = batch
    return jax.vmap(one)(trellis, scores.reshape(*mask.shape, -1), mask)
