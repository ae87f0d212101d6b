"""Viterbi and forward-backward in log space, for one utterance. Batch them with `vmap`."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.hmm.graph import Graph
from jaxnorm.numerics.masking import LOG_ZERO, masked

LogLikelihoods = Float[Array, "frames labels"]
Mask = Bool[Array, " frames"]


class _Semiring(NamedTuple):
    add: Callable[[Array, Array], Array]
    total: Callable[[Array], Array]


def _log_add(a: Array, b: Array) -> Array:
    # Twice as fast as jnp.logaddexp, and its derivative stays bounded between two log-zeros.
    high, low = jnp.maximum(a, b), jnp.minimum(a, b)
    return high + jnp.log(1 + jnp.exp(low - high))


_BEST = _Semiring(jnp.maximum, lambda x: x.max(axis=-1))
_SUM = _Semiring(_log_add, lambda x: jax.nn.logsumexp(x, axis=-1))


def _take(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _prepare(graph: Graph, scores: LogLikelihoods, mask: Mask | None) -> tuple[Graph, Array, Array]:
    scores, weights = masked(scores, mask)
    chex.assert_rank(graph.label, 1)
    graph = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, scores.dtype if leaf.dtype.kind == "f" else None), graph
    )
    return graph, jnp.maximum(scores, LOG_ZERO), weights != 0


def _forward(
    graph: Graph, scores: LogLikelihoods, mask: Mask, ring: _Semiring, *, reverse: bool = False
) -> tuple[Float[Array, "frames states"], Float[Array, ""]]:
    """alpha_t(s), each frame up to a constant, and the score of the whole graph."""
    arcs = graph.incoming

    def step(carry: tuple[Array, Array], frame: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (alpha, started), (emission, real) = carry, frame
        hubs = ring.total(_take(alpha, arcs.hub_states) + arcs.hub_weights)
        arrive = _take(jnp.concatenate([alpha, hubs]), arcs.neighbour)
        arrive = jnp.where(started, arrive, graph.initial) + graph.visit
        # Taking out the largest value keeps float32 accurate over long utterances.
        shift = lax.stop_gradient(jnp.where(started & real, alpha.max(), 0))
        new = ring.add(alpha + graph.stay, arrive) - shift + _take(emission, graph.label)
        alpha = jnp.where(real, new, alpha)
        return (alpha, started | real), (alpha, shift)

    start = jnp.full(graph.label.shape, LOG_ZERO, scores.dtype), jnp.array(False)
    (alpha, _), (alphas, shifts) = lax.scan(step, start, (scores, mask), reverse=reverse)
    return alphas, shifts.sum() + ring.total(alpha + graph.final)


def has_path(score: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Whether a score belongs to a path: an utterance can be shorter than its graph."""
    return score > LOG_ZERO / 2


@jax.jit
def forward_score(
    graph: Graph, log_likelihoods: LogLikelihoods, mask: Mask | None = None
) -> Float[Array, ""]:
    """The logarithm of the summed weight of all paths."""
    return _forward(*_prepare(graph, log_likelihoods, mask), _SUM)[1]


@jax.jit
def occupancies(
    graph: Graph, log_likelihoods: LogLikelihoods, mask: Mask | None = None
) -> tuple[Float[Array, "frames labels"], Float[Array, ""]]:
    """The posterior of each label at each frame (zero without a path), and the forward score."""
    graph, scores, mask = _prepare(graph, log_likelihoods, mask)
    alpha, score = _forward(graph, scores, mask, _SUM)
    beta, _ = _forward(graph.reversed(), scores, mask, _SUM, reverse=True)

    def posterior(frame: tuple[Array, Array, Array]) -> Array:
        # Both directions count the frame's emission and the present visit.
        ahead, behind, emission = frame
        twice = _take(emission, graph.label) + graph.visit
        gamma = jax.nn.softmax(jnp.where(has_path(twice), ahead + behind - twice, LOG_ZERO))
        return jnp.zeros_like(emission).at[graph.label].add(gamma, mode="promise_in_bounds")

    gamma = lax.map(posterior, (alpha, beta, scores))
    return jnp.where(mask[:, None] & has_path(score), gamma, 0), score


@jax.jit
def viterbi(
    graph: Graph, log_likelihoods: LogLikelihoods, mask: Mask | None = None
) -> tuple[Int[Array, " frames"], Float[Array, ""]]:
    """The states of the best path (-1 under the mask, or without a path), and its score."""
    graph, scores, mask = _prepare(graph, log_likelihoods, mask)
    alphas, score = _forward(graph, scores, mask, _BEST)
    arcs, states = graph.incoming, len(graph.label)

    # Deciding again along the one best path is cheaper than keeping every back-pointer.
    def step(later: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        alpha, real = frame
        neighbour = arcs.neighbour[later]
        hub = jnp.maximum(neighbour - states, 0)
        through = alpha[arcs.hub_states[hub]] + arcs.hub_weights[hub]
        direct = neighbour < states
        source = jnp.where(direct, neighbour, arcs.hub_states[hub, through.argmax()])
        arrive = jnp.where(direct, alpha[source], through.max()) + graph.visit[later]
        state = jnp.where(alpha[later] + graph.stay[later] >= arrive, later, source)
        state = jnp.where(later < 0, last, state)
        return jnp.where(real, state, later), jnp.where(real, state, -1)

    last = jnp.argmax(alphas[-1] + graph.final).astype(jnp.int32)
    _, path = lax.scan(step, jnp.int32(-1), (alphas, mask), reverse=True)
    return jnp.where(has_path(score), path, -1), score
