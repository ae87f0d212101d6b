"""A model's log-likelihoods, for all speakers alike or for each under its own density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxnorm.gmm.full import FullGaussians
from jaxnorm.hmm.graph import Tensor
from jaxnorm.parallel.batching import row_of
from jaxnorm.recognizer.acoustics.model import Density, Prepared, prepare
from jaxnorm.recognizer.acoustics.network import StateNetwork, centre_frames
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.class_gmm import ClassGmm, ExpandedClasses
from jaxnorm.transforms.mllr import adapt_means


class Densities(NamedTuple):
    """A density, and what some speakers have of their own: MLLR's `means`, and covariances."""

    shared: Density
    means: Affine | None = None
    classes: Int[Tensor, " states"] | None = None
    covariances: Float[Tensor, "speakers states dims dims"] | None = None

    def stacked(self) -> Density:
        """Each speaker's density or, if they have nothing of their own, the shared one alone."""

        def of_speaker(means: Affine | None, covariances: Array | None) -> Density:
            density = self.shared
            if isinstance(density, ClassGmm):
                return density
            if means:
                density = adapt_means(density, means, self.classes)
            return density if covariances is None else FullGaussians(density.means, covariances)

        if self.means is None and self.covariances is None:
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], self.shared)
        return jax.vmap(of_speaker)(self.means, self.covariances)  # type: ignore[arg-type]


class Silences(NamedTuple):
    """The states that each state of silence is divided into, where it needs a larger mixture.

    A search sees the best of them, in the place of the first.
    """

    states: Int[Tensor, "silence kinds"]
    log_shares: Float[Tensor, "silence kinds"]


def in_kinds(
    labels: Int[Array, "frames ..."],
    best: Int[Array, "frames silence"],
    kinds: Int[Tensor, "silence kinds"],
) -> Int[Array, "frames ..."]:
    """The labels, with the first of each row of `kinds` replaced by the frame's `best`."""
    for silence, choices in enumerate(jnp.asarray(kinds)):
        chosen = jnp.expand_dims(choices[best[:, silence]], range(1, labels.ndim))
        labels = jnp.where(labels == choices[0], chosen, labels)
    return labels


class ModelScorer(NamedTuple):
    """A `Scorer`. Its `table` stacks prepared densities: one, or one a speaker from `first` on."""

    table: Prepared
    silences: Silences | None
    first: Int[Array, ""] | int

    def scores(
        self, x: Float[Array, "block dims"], speaker: Tensor, states: Int[Array, " chosen"] | None
    ) -> Float[Array, "block labels"]:
        scores = self._of_states(x, speaker, states)
        if self.silences is None:
            return scores
        labels = jnp.arange(scores.shape[1]) if states is None else states
        is_silence = labels[None] == self.silences.states[:, :1]

        def with_best_kinds(scores: Array) -> Array:
            for best, wanted in zip(self.kinds(x, speaker).max(axis=2).T, is_silence, strict=True):
                scores = jnp.where(wanted[None], best[:, None], scores)
            return scores

        if states is None:
            return with_best_kinds(scores)
        return lax.cond(is_silence.any(), with_best_kinds, lambda scores: scores, scores)

    def kinds(self, x: Array, speaker: Tensor) -> Float[Array, "block silence kinds"]:
        assert self.silences is not None
        states, log_shares = self.silences
        scores = self._of_states(x, speaker, jnp.ravel(states))
        return scores.reshape(-1, *states.shape) + log_shares[None]

    def _of_states(self, x: Array, speaker: Tensor, states: Array | None) -> Array:
        table = self.table
        row = 0 if len(jax.tree.leaves(table)[0]) == 1 else speaker - self.first
        whole = row_of(table, row)
        if states is None:
            return whole.log_likelihoods(x)
        if isinstance(whole, ExpandedClasses):
            return whole.of_states(states).log_likelihoods(x)
        assert not isinstance(table, ExpandedClasses)
        # Taken from the stack in one step, so that no speaker's whole model is copied.
        return type(table)(table.centre[row], table.coefficients[row, states]).log_likelihoods(x)


class HybridScorer(NamedTuple):
    """A `Scorer` of frames that are spliced for the `network`."""

    densities: ModelScorer
    network: StateNetwork

    def scores(
        self, x: Float[Array, "block inputs"], speaker: Tensor, states: Int[Array, " chosen"] | None
    ) -> Float[Array, "block labels"]:
        log_likelihoods = self.densities.scores(centre_frames(x), speaker, states)
        return self.network.scores(x, log_likelihoods, states)


def scorer_of(
    densities: Densities,
    silences: Silences | None,
    network: StateNetwork | None,
    first: Array | int,
) -> ModelScorer | HybridScorer:
    scorer = ModelScorer(jax.vmap(prepare)(densities.stacked()), silences, first)
    return HybridScorer(scorer, network) if network else scorer
