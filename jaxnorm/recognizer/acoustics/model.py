"""The acoustic model: how units are tied into states, and each state's density."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.gmm.diagonal import Expanded, Gmm, expand
from jaxnorm.gmm.full import ExpandedFull, FullGaussians, expand_full
from jaxnorm.recognizer.acoustics.network import StateNetwork
from jaxnorm.search.graphs import Topology
from jaxnorm.transforms.class_gmm import ClassGmm, ExpandedClasses, expand_classes
from jaxnorm.transforms.gsa import GsaTree
from jaxnorm.transforms.prior import TransformPrior
from jaxnorm.transforms.tree import RegressionTree

Density = Gmm | ClassGmm | FullGaussians
Prepared = Expanded | ExpandedClasses | ExpandedFull

D_co = TypeVar("D_co", bound=Density, covariant=True)


class MeanPrior(NamedTuple):
    """MLLR's `priors`, stacked by the leaves of the `tree` that was built for so many `classes`."""

    classes: int
    tree: RegressionTree
    priors: TransformPrior


@dataclass(frozen=True, eq=False)
class Model(Generic[D_co]):
    """`stay` is each state's self-loop probability and `counts` its training frames.

    `smoothing` and `state_smoothing` are those of `em_update`, kept so that later stages estimate
    variances as the first did. `similarity` is the tree that adapts full covariances. A `network`
    scores the states together with the density.
    """

    density: D_co
    tying: Int[np.ndarray, " units"]
    stay: Float[np.ndarray, " states"]
    counts: Float[np.ndarray, " states"]
    smoothing: float
    similarity: GsaTree | None = None
    mean_prior: MeanPrior | None = None
    network: StateNetwork | None = None
    state_smoothing: float = 0.0

    @property
    def smoothings(self) -> Float[np.ndarray, "2"]:
        return np.array([self.smoothing, self.state_smoothing], np.float32)

    @property
    def topology(self) -> Topology:
        return Topology(self.tying, self.stay)


def prepare(density: Density) -> Prepared:
    """The density in the form that scores frames fastest."""
    if isinstance(density, ClassGmm):
        return expand_classes(density)
    return expand(density) if isinstance(density, Gmm) else expand_full(density)


def mixtures(density: Density) -> Gmm:
    """The diagonal Gaussians that moments are taken about."""
    if isinstance(density, ClassGmm):
        return density.gmm
    return density if isinstance(density, Gmm) else density.diagonal()
