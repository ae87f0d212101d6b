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

from jaxnorm.hmm.graph import Graph
from jaxnorm.hmm.inference import Front, advance, has_path, retrace
from jaxnorm.numerics.masking import LOG_ZERO
from jaxnorm.parallel.sizes import batch_size
from jaxnorm.parallel.threads import threaded
from jaxnorm.progress import tracked
from jaxnorm.search.graphs import WordGraph, padded_states, stack_padded
from jaxnorm.search.likelihoods import BLOCK, Likelihoods, Window
from jaxnorm.search.paths import Path
from jaxnorm.search.trellis import Topology, Trellis

# The best state stays a quarter of this, some fifty words, or more from either edge.
BAND = 4096
# Blocks whose log-likelihoods are computed together.
_BLOCKS_AT_ONCE = 8


class _Checkpoint(NamedTuple):
    """The band's first state during a block, and the front before it."""

    first: int
    front: Front


def search_band(
    likelihoods: Likelihoods, topology: Topology, graph: WordGraph, weight: float, band: int = BAND
) -> Path:
    """The best path of the one utterance that keeps within the band."""
    frames, band = int(likelihoods.lengths[0]), min(band, graph.states)
    in_band = lru_cache(maxsize=1)(partial(_band_graph, topology, graph, weight, band))
    starts = range(0, frames, BLOCK)

    checkpoints, first, alpha = [], 0, np.full(band, LOG_ZERO, np.float32)
    for start, scores in tracked(_blocks(likelihoods), "aligning forward", len(starts)):
        ahead = int(alpha.argmax())
        move = min(ahead - 3 * band // 8, graph.states - band - first)
        if ahead > 5 * band // 8 and move > 0:
            first, alpha = first + move, alpha[move:]
        room = len(in_band(first).label) - len(alpha)
        alpha = np.pad(alpha, (0, room), constant_values=LOG_ZERO)
        front = Front(*jax.device_put((alpha, np.float32(0), start > 0)))
        checkpoints.append(_Checkpoint(first, front))
        mask = start + np.arange(BLOCK) < frames
        alpha = np.asarray(_forward(in_band(first), scores / weight, mask, front))[:band]

    ending = alpha + np.maximum(graph.arcs.final[first : first + band], LOG_ZERO)
    # One more place at the front, for the frame before the first.
    states = np.full(len(starts) * BLOCK + 1, -1, np.int32)
    if not has_path(ending.max()):
        return graph.path(states[:frames])
    states[frames], log_likelihood = first + ending.argmax(), 0.0
    backward = _blocks(likelihoods, reverse=True)
    for start, scores in tracked(backward, "aligning back", len(starts)):
        (first, front), size = checkpoints.pop(), min(BLOCK, frames - start)
        mask, later = np.arange(BLOCK) < size, states[start + size] - first
        earlier = _backward(in_band(first), scores / weight, mask, front, later)
        states[start : start + size] = first + np.asarray(earlier)[:size]
        columns = topology.tying[graph.arcs.label[states[start + 1 : start + size + 1]]]
        log_likelihood += scores[np.arange(size), columns].sum(dtype=float)
    return graph.path(states[1 : frames + 1], log_likelihood)


def _band_graph(
    topology: Topology, graph: WordGraph, weight: float, band: int, first: int
) -> Graph:
    part = WordGraph(
        graph.arcs.band(first, first + band), graph.begins[first : first + band], graph.fan
    )
    stacked = stack_padded([part], 1, padded_states([part]))
    single = jax.tree.map(lambda leaf: leaf[0], stacked)
    return jax.device_put(Trellis.of(topology, single).scaled(1 / weight))


def _blocks(
    likelihoods: Likelihoods, *, reverse: bool = False
) -> Iterator[tuple[int, Float[np.ndarray, "block states"]]]:
    """Each block's first frame and log-likelihoods, computed ahead on other threads."""
    members, scorer = next((own, scorer) for own, scorer in likelihoods.groups() if len(own))
    step, span = -1 if reverse else 1, batch_size(_BLOCKS_AT_ONCE) * BLOCK
    frames = int(likelihoods.lengths[0])

    def score(start: int) -> Iterable[tuple[int, np.ndarray]]:
        blocks = np.asarray(scorer(Window(members, 1, start, span)))
        starts = range(start, min(start + span, frames), BLOCK)
        return list(zip(starts, blocks, strict=False))[::step]

    for blocks in threaded(score, range(0, frames, span)[::step]):
        yield from blocks


@jax.jit
def _forward(graph: Graph, scores: Array, mask: Array, front: Front) -> Float[Array, " states"]:
    return advance(graph, scores, mask, front)[0].alpha


@jax.jit
def _backward(
    graph: Graph, scores: Array, mask: Bool[Array, " block"], front: Front, later: Int[Array, ""]
) -> Int[Array, " block"]:
    """The state before each frame, given the state at the last.

    So the step from one block to the one before is taken in the band that it was made in.
    """
    _, alphas = advance(graph, scores, mask, front)
    before = jnp.concatenate([front.alpha[None], alphas[:-1]])
    return retrace(graph, before, mask, later)[1]
