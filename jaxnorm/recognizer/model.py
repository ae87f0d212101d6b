"""The acoustic model: how units are tied into states, and each state's density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.gmm.diagonal import Gmm, expand
from jaxnorm.gmm.full import FullGaussians, expand_full
from jaxnorm.transforms.class_gmm import ClassGmm, expand_classes
from jaxnorm.transforms.gsa import GsaTree

Density = Gmm | ClassGmm | FullGaussians


@dataclass(frozen=True, eq=False)
class Model:
    """`density` is None from a change of features until the next training stage.

    `stay` is each state's self-loop probability and `counts` its training frames. `smoothing` is
    that of `em_update`, kept so that later stages estimate variances as the first did.
    """

    density: Density | None
    tying: Int[np.ndarray, " units"]
    stay: Float[np.ndarray, " states"]
    counts: Float[np.ndarray, " states"]
    smoothing: float
    similarity: GsaTree | None = None


class SpeakerModels(NamedTuple):
    """Each utterance's speaker, and a function from a speaker to the adapted density."""

    speaker: Int[np.ndarray, " utterances"]
    density: Callable[[int], Density]


def prepare(density: Density) -> Any:
    """The density in the form that scores frames fastest."""
    if isinstance(density, ClassGmm):
        return expand_classes(density)
    return expand(density) if isinstance(density, Gmm) else expand_full(density)


def mixtures(density: Density) -> Gmm:
    """The diagonal Gaussians that moments are taken about."""
    if isinstance(density, ClassGmm):
        return density.gmm
    return density if isinstance(density, Gmm) else density.diagonal()
