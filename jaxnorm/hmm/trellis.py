"""A graph of words over a model's states, whose transitions count as its log-likelihoods do."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, Int

from jaxnorm.hmm.graph import Graph, Tensor
from jaxnorm.numerics.rules import ANYTHING


@jax.tree_util.register_static
class HubRows(int):
    """The most rows that a hub fills. It is a size, so `jit` and `vmap` leave it a number."""


class Trellis(NamedTuple):
    """The sentences that a recognizer chooses from, or one transcript. Leading axes stack them.

    `recognize` and `mmi_objective` take it. Other functions of graphs take `scaled(scale)`.

    Attributes:
        graph: its labels are the model's states, and `stay` is their log-probability of staying.
            All its other weights are those of the language model and the lexicon.
        begins: the word that each state is the first of, or -1.
        hub_rows: a size that the search needs to know.
    """

    graph: Graph
    begins: Annotated[Int[Tensor, " states"], ANYTHING]
    hub_rows: int

    def scaled(self, scale: Float[ArrayLike, ""]) -> Graph:
        """The graph for log-likelihoods that are multiplied by `scale`, as its transitions are."""
        stay, visit = scaled_transitions(self.graph.stay, self.graph.visit, scale)
        return self.graph._replace(stay=stay, visit=visit)


def scaled_transitions(stay: Tensor, visit: Tensor, scale: ArrayLike) -> tuple[Tensor, Tensor]:
    # Each visit ends in one exit, so that can be paid on arrival.
    return scale * stay, visit + scale * jnp.log(-jnp.expm1(stay))


def with_transitions(trellis: Trellis, stay: Float[Tensor, " model"]) -> Trellis:
    """The trellis for a model whose states have these probabilities of staying."""
    graph = trellis.graph
    return trellis._replace(graph=graph._replace(stay=jnp.log(stay)[graph.label]))
