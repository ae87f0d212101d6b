"""A graph of units as a graph of a model's states."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.hmm.graph import Graph, Tensor


class Topology(NamedTuple):
    """Each unit's state, which is its column of log-likelihoods, and each state's self-loop."""

    tying: Int[np.ndarray, " units"]
    stay: Float[np.ndarray, " states"]


class Trellis(NamedTuple):
    """A graph over a model's states, with the log-probabilities of their transitions."""

    graph: Graph
    leave: Float[Tensor, " states"]

    @staticmethod
    def of(topology: Topology, graph: Graph) -> "Trellis":
        states = topology.tying[graph.label]
        stay = topology.stay[states]
        return Trellis(graph._replace(label=states, stay=np.log(stay)), np.log1p(-stay))

    def scaled(self, scale: Tensor | float) -> Graph:
        # Each visit ends in one exit, so that can be paid on arrival.
        visit = self.graph.visit + scale * self.leave
        return self.graph._replace(stay=scale * self.graph.stay, visit=visit)
