"""What a model contributes to a search: transition weights, and log-likelihoods in blocks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Expanded
from jaxnorm.hmm.graph import Graph
from jaxnorm.parallel.devices import sharded
from jaxnorm.recognizer.model import Model, SpeakerModels, prepare

BLOCK = 64
# Frames times states: the most that one utterance's trellis may hold.
MOST_CELLS = 2**31
_SPEAKERS = 8


class Trellis(NamedTuple):
    """A graph over a model's states, with the log-probabilities of their transitions."""

    graph: Graph
    leave: Float[Any, " states"]

    @staticmethod
    def of(model: Model, graph: Graph) -> "Trellis":
        states = model.tying[graph.label]
        stay = model.stay[states]
        return Trellis(graph._replace(label=states, stay=np.log(stay)), np.log1p(-stay))

    def scaled(self, scale: Any, bonus: Any = 0.0) -> Graph:
        # Each visit ends in one exit, so that can be paid on arrival.
        visit = self.graph.visit + scale * self.leave + bonus
        return self.graph._replace(stay=scale * self.graph.stay, visit=visit)


def check_cells(frames: int, states: int) -> None:
    if frames * states > MOST_CELLS:
        raise InputError(
            f"an utterance of {frames:,} frames is too long to search with {states:,} states; "
            "cut it with a `segments` file"
        )


def speaker_tables(
    model: Model, adapted: SpeakerModels | None, utterances: int
) -> Iterator[tuple[Int[np.ndarray, " members"], Any, Int[np.ndarray, " members"]]]:
    """Groups of utterances, the stacked densities that score them, and each one's row there."""
    if adapted is None:
        yield np.arange(utterances), _prepare_all([model.density]), np.zeros(utterances, np.int32)
        return
    speakers = np.unique(adapted.speaker)
    for start in range(0, len(speakers), _SPEAKERS):
        group = speakers[start : start + _SPEAKERS]
        members = np.flatnonzero(np.isin(adapted.speaker, group))
        table = _prepare_all([adapted.density(s) for s in np.resize(group, _SPEAKERS)])
        yield members, table, np.searchsorted(group, adapted.speaker[members]).astype(np.int32)


_prepare_stacked = jax.jit(jax.vmap(prepare))


def _prepare_all(densities: list[Any]) -> Any:
    return _prepare_stacked(jax.tree.map(lambda *leaves: np.stack(leaves), *densities))


def score_batch(
    table: Any,
    x: Float[np.ndarray, "rows frames dims"],
    mask: Bool[np.ndarray, "rows frames"],
    owners: Int[np.ndarray, " rows"],
    states: Int[np.ndarray, "rows labels"] | None = None,
) -> Float[Array, "blocks block labels"]:
    """Each row's log-likelihoods under its own density, for its own states or for all."""
    each = x.shape[1] // BLOCK
    blocks = (
        x.reshape(-1, BLOCK, x.shape[2]),
        mask[:, ::BLOCK].ravel(),
        np.repeat(owners, each),
        None if states is None else np.repeat(states, each, axis=0),
    )
    return sharded(score_blocks)(table, blocks)


def score_blocks(table: Any, blocks: tuple) -> Array:
    def score(x: Array, owner: Array, states: Array | None) -> Array:
        if states is not None and isinstance(table, Expanded):
            chosen = Expanded(table.centre[owner], table.coefficients[owner, states])
            return chosen.log_likelihoods(x)
        alone = len(jax.tree.leaves(table)[0]) == 1
        scores = jax.tree.map(lambda leaf: leaf[0 if alone else owner], table).log_likelihoods(x)
        return scores if states is None else scores[:, states]

    def unless_padding(block: tuple) -> Array:
        x, real, *rest = block
        empty = jnp.zeros_like(jax.eval_shape(score, x, *rest))
        return lax.cond(real, score, lambda *_: empty, x, *rest)

    # One block at a time stays in a CPU's cache; an accelerator wants all at once.
    return lax.platform_dependent(
        blocks, cpu=lambda b: lax.map(unless_padding, b), default=jax.vmap(unless_padding)
    )
