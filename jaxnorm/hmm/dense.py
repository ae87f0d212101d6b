"""Forward-backward by scaling, for an HMM in which every state can follow every other.

A frame is then one small matrix product, where logarithms cost an exponential for each arc.
Scaling loses a state that falls far below the best one. Here that does no harm, whatever the
likelihoods: the best state leads to all the others, so each begins every frame within range.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnorm.hmm.graph import Graph, Tensor
from jaxnorm.numerics.masking import LOG_ZERO
from jaxnorm.numerics.precision import matmul

Scores = Float[Array, "frames states"]

# The most nats between two transitions. Twice this is far from where float32 underflows.
_WIDEST_RANGE = 25.0
_LEAST_STATES = 4


def may_be_dense(graph: Graph) -> bool:
    """From the shapes alone."""
    arcs = graph.incoming
    states = len(graph.label)
    return (
        arcs.row_hub is None and states >= _LEAST_STATES and arcs.row_states.shape[1] == states - 1
    )


def transitions(graph: Graph) -> Float[Array, "states states"]:
    """The log-weight from each state to each, with the visit to it."""
    states, arcs = len(graph.label), graph.incoming
    hub = jnp.maximum(arcs.neighbour - states, 0)
    weights = jnp.where((arcs.neighbour >= states)[:, None], arcs.row_weights[hub], LOG_ZERO)
    into = jnp.full((states, states), LOG_ZERO, weights.dtype)
    into = into.at[jnp.arange(states)[:, None], arcs.row_states[hub]].max(weights)
    return jnp.where(jnp.eye(states, dtype=bool), graph.stay[None], into.T + graph.visit[None])


def is_dense(graph: Graph) -> Bool[Array, ""]:
    """Whether the weights allow scaling. Each state must have one arc from each of the others."""
    links, states = lax.stop_gradient(transitions(graph)), len(graph.label)
    sources = graph.incoming.row_states[graph.incoming.neighbour - states]
    is_single = (sources != jnp.arange(states)[:, None]).all()
    return is_single & (links.min() > links.max() - _WIDEST_RANGE) & (links.min() > LOG_ZERO / 2)


def arrivals(
    links: Float[Array, "states states"],
    start: Float[Tensor, " states"],
    scores: Scores,
    mask: Bool[Array, " frames"],
    *,
    reverse: bool = False,
) -> tuple[Scores, Float[Array, " states"]]:
    """Each frame's log alpha before its emission, up to a constant; and the last, whole."""
    lift, order = lax.stop_gradient(links.max()), slice(None, None, -1 if reverse else 1)
    matrix, scores, mask = jnp.exp(links - lift), scores[order], mask[order]
    place = jnp.arange(len(mask))
    first, last = jnp.argmax(mask), len(mask) - 1 - jnp.argmax(mask[::-1])
    # The start may have any range, so it is taken as a part of the first frame's emission.
    joint = scores + jnp.where((place == first)[:, None], start[None], 0)
    peaks = lax.stop_gradient(joint.max(axis=1))

    def step(before: Array, frame: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        emission, goes_on = frame
        alpha = before * emission
        total = alpha.sum()
        return jnp.where(goes_on, matmul(alpha / total, matrix), before), (before, total)

    goes_on = mask & (place != last)
    emissions = jnp.exp(joint - peaks[:, None])
    ending, each = lax.scan(step, jnp.ones_like(start), (emissions, goes_on))
    before, totals = each
    offset = jnp.where(goes_on, jnp.log(totals) + peaks + lift, 0).sum()
    arriving = jnp.where((place == first)[:, None], start[None], jnp.log(before))
    whole = jnp.where(mask.any(), jnp.log(ending) + joint[last] + offset, LOG_ZERO)
    return arriving[order], whole


def dense_score(graph: Graph, scores: Scores, mask: Bool[Array, " frames"]) -> Float[Array, ""]:
    _, alpha = arrivals(transitions(graph), graph.initial + graph.visit, scores, mask)
    return jax.nn.logsumexp(alpha + graph.final)


def dense_posteriors(
    graph: Graph, scores: Scores, mask: Bool[Array, " frames"]
) -> tuple[Scores, Float[Array, ""]]:
    """Each state's posterior at each frame, and the score."""
    links = transitions(graph)
    before, alpha = arrivals(links, graph.initial + graph.visit, scores, mask)
    after, _ = arrivals(links.T, graph.final, scores, mask, reverse=True)
    return jax.nn.softmax(before + scores + after, axis=1), jax.nn.logsumexp(alpha + graph.final)
