"""Mixtures whose states each see the features through their regression class's transform."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxnorm.gmm.diagonal import Gmm, coefficients, powers, state_means
from jaxnorm.numerics.precision import einsum
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.tree import RegressionTree

_TILE = 8


class ClassGmm(NamedTuple):
    """The model of MLLT with classes and of DLLT.

    `tiles` lists the states in rows of one class each, so that a row is one matrix product;
    `places` finds each state there.
    """

    gmm: Gmm
    transforms: Affine
    tree: RegressionTree
    tiles: Int[np.ndarray, "tiles tile"]
    places: Int[np.ndarray, " states"]

    @staticmethod
    def start(gmm: Gmm, tree: RegressionTree) -> "ClassGmm":
        """`gmm` behind identity transforms."""
        members = [np.flatnonzero(tree.classes == leaf) for leaf in range(tree.leaves)]
        tiles = np.concatenate([np.resize(own, (-(-len(own) // _TILE), _TILE)) for own in members])
        identity = Affine.identity(gmm.means.shape[-1], stack=(tree.leaves,), dtype=gmm.means.dtype)
        return ClassGmm(gmm, identity, tree, tiles, np.unique(tiles, return_index=True)[1])


class ExpandedClasses(NamedTuple):
    """A `ClassGmm` ready to score frames, with log |det A| in each Gaussian's constant."""

    centred: Affine
    classes: Int[Array, " tiles"]
    coefficients: Float[Array, "tiles tile components terms"]
    places: Int[Array, " states"]

    def log_likelihoods(self, x: Float[Array, "frames dims"]) -> Float[Array, "frames states"]:
        # With frames innermost, neither product has to transpose its input.
        z = einsum("cij,jt->cit", self.centred.matrix, x.T) + self.centred.bias[..., None]
        joint = einsum("nsmk,nkt->nsmt", self.coefficients, powers(z, axis=1)[self.classes])
        return jax.nn.logsumexp(joint, axis=2).reshape(-1, len(x))[self.places].T

    def of_states(self, states: Int[Array, " chosen"]) -> "ExpandedClasses":
        """Only these states, each as a tile and a class of its own."""
        tile, slot = divmod(self.places[states], self.coefficients.shape[1])
        centred, each = self.centred.take(self.classes[tile]), jax.numpy.arange(len(states))
        return ExpandedClasses(centred, each, self.coefficients[tile, slot, None], each)


def expand_classes(model: ClassGmm) -> ExpandedClasses:
    gmm, transforms, (classes, _), tiles, places = jax.tree.map(jax.numpy.asarray, model)
    own = jax.nn.one_hot(classes, len(transforms.bias), dtype=gmm.means.dtype)
    centres = einsum("sc,sd->cd", own / own.sum(0, keepdims=True), state_means(gmm))
    weights = coefficients(gmm, centres[classes, None])
    weights = weights.at[..., 0].add(transforms.log_det()[classes, None])
    centred = transforms._replace(bias=transforms.bias - centres)
    return ExpandedClasses(centred, classes[tiles[:, 0]], weights[tiles], places)
