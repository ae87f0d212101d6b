"""A model's log-likelihoods of some features, in the form that the search asks for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.hmm.graph import Tensor
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.devices import sharded
from jaxnorm.recognizer.acoustics.model import Density, Prepared, prepare
from jaxnorm.search.likelihoods import BLOCK, Names, Scorer, Window, digest_of
from jaxnorm.transforms.class_gmm import ExpandedClasses

_SPEAKERS = 8
_STRIP = 32  # states that are scored together


class SpeakerDensities(NamedTuple):
    """Each utterance's speaker, and a function from a speaker to the adapted density."""

    speaker: Int[np.ndarray, " utterances"]
    density: Callable[[int], Density]


class Silences(NamedTuple):
    """Mixtures all have the same room, so a larger one for silence is made of several states.

    The search sees the best of them, in the place of the first.
    """

    states: Int[Tensor, "silence kinds"]
    log_shares: Float[Tensor, "silence kinds"]


class Blocks(NamedTuple):
    """Blocks of frames, each with its row of a table of densities and the states to score."""

    x: Float[Tensor, "blocks block dims"]
    real: Bool[Tensor, " blocks"]
    owner: Int[Tensor, " blocks"]
    states: Int[Tensor, "blocks labels"] | None


@dataclass(frozen=True, eq=False)
class ModelLikelihoods:
    """The `Likelihoods` of `features` under one density, or under each speaker's own."""

    features: Sequence[Float[np.ndarray, "frames dims"]]
    densities: Density | SpeakerDensities
    silences: Silences | None = None

    @cached_property
    def lengths(self) -> Int[np.ndarray, " utterances"]:
        return np.array([len(x) for x in self.features], int)

    @cached_property
    def names(self) -> Names | None:
        if isinstance(self.densities, SpeakerDensities):
            return None
        model = digest_of(jax.tree.leaves((self.densities, self.silences)))
        return Names(model, [digest_of([x]) for x in self.features])

    def groups(self) -> Iterator[tuple[Int[np.ndarray, " members"], Scorer]]:
        everyone = np.arange(len(self.features))
        if not isinstance(self.densities, SpeakerDensities):
            table = _prepare_all([self.densities])
            yield everyone, partial(self._score, table, np.zeros(len(everyone), np.int32))
            return
        speaker, density = self.densities
        speakers = np.unique(speaker)
        for start in range(0, len(speakers), _SPEAKERS):
            group = speakers[start : start + _SPEAKERS]
            table = _prepare_all([density(own) for own in np.resize(group, _SPEAKERS)])
            owners = np.searchsorted(group, speaker).astype(np.int32)
            yield everyone[np.isin(speaker, group)], partial(self._score, table, owners)

    def _score(
        self,
        table: Prepared,
        owners: Int[np.ndarray, " utterances"],
        window: Window,
        states: Int[np.ndarray, "rows labels"] | None = None,
    ) -> Float[Array, "blocks block labels"]:
        x, each = window.cut(self.features), window.frames // BLOCK
        blocks = Blocks(
            x=x.reshape(-1, BLOCK, x.shape[2]),
            real=window.mask(self.lengths)[:, ::BLOCK].ravel(),
            owner=np.repeat(np.resize(owners[window.members], window.rows), each),
            states=None if states is None else np.repeat(states, each, axis=0),
        )
        return sharded(score_blocks)((table, self.silences), blocks)


def _prepare_all(densities: list[Density]) -> Prepared:
    return compiled(_prepare_stack)(jax.tree.map(lambda *leaves: np.stack(leaves), *densities))


def _prepare_stack(densities: Density) -> Prepared:
    return jax.vmap(prepare)(densities)


def score_blocks(
    shared: tuple[Prepared, Silences | None], blocks: Blocks
) -> Float[Array, "blocks block labels"]:
    """The first of `shared` is a stack of prepared densities."""
    table, silences = shared

    def of_states(block: Blocks, states: Tensor | None) -> Array:
        x, owner = jnp.asarray(block.x), block.owner
        row = 0 if len(jax.tree.leaves(table)[0]) == 1 else owner
        own = jax.tree.map(lambda leaf: leaf[row], table)
        if states is None:
            return own.log_likelihoods(x)
        if isinstance(table, ExpandedClasses):
            return own.of_states(states).log_likelihoods(x)
        # Taken from the stack in one step, so that no speaker's whole model is copied.
        chosen = type(table)(table.centre[owner], table.coefficients[owner, states])
        return chosen.log_likelihoods(x)

    def of_wanted(block: Blocks, states: Array) -> Array:
        """Columns of -1 come last, and most utterances have many, so whole strips are skipped."""
        if len(states) % _STRIP:
            return of_states(block, states)

        def fill(strip: Array, scores: Array) -> Array:
            own = of_states(block, lax.dynamic_slice_in_dim(states, strip * _STRIP, _STRIP))
            return lax.dynamic_update_slice_in_dim(scores, own, strip * _STRIP, axis=1)

        strips = -(-jnp.count_nonzero(states >= 0) // _STRIP)
        return lax.fori_loop(0, strips, fill, jnp.zeros((len(block.x), len(states)), block.x.dtype))

    def score(block: Blocks) -> Array:
        if block.states is None:
            scores = of_states(block, None)
            states = jnp.arange(scores.shape[1])
        else:
            states = jnp.asarray(block.states)
            scores = of_wanted(block, states)
        if silences is None:
            return scores
        each = silences.states.ravel()
        kinds = scores[:, each] if block.states is None else of_states(block, each)
        best = (kinds.reshape(-1, *silences.states.shape) + silences.log_shares[None]).max(axis=2)
        for own, first in zip(best.T, silences.states[:, 0], strict=True):
            scores = jnp.where((states == first)[None], own[:, None], scores)
        return scores

    def unless_padding(block: Blocks) -> Array:
        empty = jnp.zeros_like(jax.eval_shape(score, block))
        return lax.cond(block.real, score, lambda _: empty, block)

    # One block at a time stays in a CPU's cache; an accelerator wants all at once.
    return lax.platform_dependent(
        blocks, cpu=lambda b: lax.map(unless_padding, b), default=jax.vmap(unless_padding)
    )
