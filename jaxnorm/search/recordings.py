"""Viterbi alignment of one long recording, in time and memory that grow linearly.

Only a band of the transcript's states is searched, which follows the best path. The forward pass
keeps one front for each block of frames, and the backward pass works the block out again.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.hmm.inference import Front, advance, has_path, retrace
from jaxnorm.hmm.lanes import BLOCK
from jaxnorm.hmm.trellis import Trellis, with_transitions
from jaxnorm.numerics.masking import LOG_ZERO
from jaxnorm.parallel.batching import row_of
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.threads import threaded
from jaxnorm.progress import tracked
from jaxnorm.search.graphs import Topology, WordGraph, padded_states, stack_trellises
from jaxnorm.search.likelihoods import Likelihoods, Rows, Scorer, score_blocks
from jaxnorm.search.paths import Marks

# The best state stays a quarter of this, some fifty words, or more from either edge.
BAND = 4096
# Blocks whose log-likelihoods are computed together.
_BLOCKS_AT_ONCE = 8


class _Checkpoint(NamedTuple):
    """The band's first state during a block, and the front before it."""

    first: int
    front: Front


class _Block(NamedTuple):
    """Some frames' log-likelihoods, the band that they are searched in, and the front before."""

    trellis: Trellis
    scale: np.float32
    scores: Float[Array, "block states"]
    mask: Bool[np.ndarray, " block"]
    front: Front


def search_recording(
    likelihoods: Likelihoods, topology: Topology, graph: WordGraph, weight: float, band: int = BAND
) -> tuple[Marks, float]:
    """The best path of the one utterance that keeps within the band, and its log-likelihood."""
    frames, band = int(likelihoods.lengths[0]), min(band, graph.states)
    in_band = lru_cache(maxsize=1)(partial(_band_trellis, topology, graph, band))
    starts, scale = range(0, frames, BLOCK), np.float32(1 / weight)

    checkpoints, first, alpha = [], 0, np.full(band, LOG_ZERO, np.float32)
    for start, scores in tracked(_blocks(likelihoods), "aligning forward", len(starts)):
        ahead = int(alpha.argmax())
        move = min(ahead - 3 * band // 8, graph.states - band - first)
        if ahead > 5 * band // 8 and move > 0:
            first, alpha = first + move, alpha[move:]
        room = len(in_band(first).begins) - len(alpha)
        alpha = np.pad(alpha, (0, room), constant_values=LOG_ZERO)
        front = Front._make((alpha, np.float32(0), np.bool_(start > 0)))
        checkpoints.append(_Checkpoint(first, front))
        block = _Block(in_band(first), scale, scores, start + np.arange(BLOCK) < frames, front)
        alpha = jax.device_get(compiled(_forward)(block))[:band]

    ending = alpha + np.maximum(graph.arcs.final[first : first + band], LOG_ZERO)
    if not has_path(ending.max()):
        return Marks(*np.full((2, frames), -1, np.int32)), 0.0
    # One more place at the front, for the frame before the first.
    states, log_likelihood = np.full(len(starts) * BLOCK + 1, -1, np.int32), 0.0
    states[frames] = first + ending.argmax()
    for start, scores in tracked(_blocks(likelihoods, reverse=True), "aligning back", len(starts)):
        (first, front), size = checkpoints.pop(), min(BLOCK, frames - start)
        block = _Block(in_band(first), scale, scores, np.arange(BLOCK) < size, front)
        later = np.int32(states[start + size] - first)
        earlier, total = jax.device_get(compiled(_backward)(block, later))
        states[start : start + size] = first + earlier[:size]
        log_likelihood += float(total)
    path = states[1 : frames + 1]
    begins = np.where(np.diff(path, prepend=-1) != 0, graph.begins[path], -1)
    return Marks(graph.arcs.label[path], begins), log_likelihood


def _band_trellis(topology: Topology, graph: WordGraph, band: int, first: int) -> Trellis:
    part = WordGraph(
        graph.arcs.band(first, first + band), graph.begins[first : first + band], graph.fan
    )
    stacked = stack_trellises([part], topology.tying, 1, padded_states([part]))
    return compiled(with_transitions)(row_of(stacked, 0), topology.stay)


def _blocks(
    likelihoods: Likelihoods, *, reverse: bool = False
) -> Iterator[tuple[int, Float[Array, "block states"]]]:
    """Each block's first frame and log-likelihoods, computed ahead on other threads."""
    shard = int(likelihoods.shards.shard[likelihoods.members[0]])
    ((group, places),) = likelihoods.groups(shard)
    inputs = *likelihoods.inputs(shard, group), likelihoods.rows(places, 1)
    step, span = -1 if reverse else 1, _BLOCKS_AT_ONCE * BLOCK
    frames = int(likelihoods.lengths[0])

    def score(start: int) -> Iterable[tuple[int, Array]]:
        blocks = jax.block_until_ready(compiled(_score_blocks)(*inputs, np.int32(start)))
        starts = range(start, min(start + span, frames), BLOCK)
        return list(zip(starts, blocks, strict=False))[::step]

    for blocks in threaded(score, range(0, frames, span)[::step]):
        yield from blocks


def _score_blocks(scorer: Scorer, x: Array, row: Rows, start: Array) -> tuple[Array, ...]:
    return jnp.unstack(score_blocks(scorer, x, row.blocks(start, _BLOCKS_AT_ONCE)))


def _forward(block: _Block) -> Float[Array, " states"]:
    trellis, scale, scores, mask, front = block
    return advance(trellis.scaled(scale), scale * scores, jnp.asarray(mask), front)[0].alpha


def _backward(block: _Block, later: Int[Array, ""]) -> tuple[Int[Array, " block"], Array]:
    """The state before each frame, given the state at the last; and the frames' log-likelihood.

    So the step from one block to the one before is taken in the band that it was made in.
    """
    trellis, scale, scores, _, front = block
    graph, mask = trellis.scaled(scale), jnp.asarray(block.mask)
    _, alphas = advance(graph, scale * scores, mask, front)
    before = jnp.concatenate([front.alpha[None], alphas[:-1]])
    earlier = retrace(graph, before, mask, later)[1]
    states = jnp.where(jnp.arange(BLOCK) == mask.sum() - 1, later, jnp.roll(earlier, -1))
    return earlier, scores[jnp.arange(BLOCK), graph.label[states]].sum(where=mask)
