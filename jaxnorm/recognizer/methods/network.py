"""A neural network on the adapted features, which scores the states together with the mixtures."""

from dataclasses import replace
from typing import Annotated, ClassVar

import msgspec
import numpy as np

from jaxnorm.parallel.batching import bucket
from jaxnorm.recognizer.acoustics.network import StateNetwork, scaled_likelihoods
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import AnyFit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.outline import ALIGNED, FINISHED, SHARED, TRAINED, Outline
from jaxnorm.recognizer.planning.settings import NonNegative, Share
from jaxnorm.recognizer.statistics.labels import observed
from jaxnorm.recognizer.training.descent import train_network

# Silence is plentiful and easy, so an epoch shows only this share of it.
_SILENCE_SHOWN = 0.3
# Posteriors are flatter than the mixtures' likelihoods. This lets both use the same search.
_SHARPENING = 1.8
_HIDDEN_LAYERS, _MOST_WIDTH, _MOST_EPOCHS = 3, 1024, 20


@STAGES.add
class Network(Stage, frozen=True, tag="network"):
    """Learn the alignment's states. In a state's score, the network then has that `share`.

    By default, the `width` of its hidden layers and the `epochs` follow the frames.
    """

    undone_by_em: ClassVar = True
    keeps_priors: ClassVar = True
    width: Annotated[int, msgspec.Meta(ge=1, le=8192)] | None = None
    epochs: Annotated[int, msgspec.Meta(ge=1, le=1000)] | None = None
    noise: NonNegative = 0.5
    share: Share = 0.6

    def plan(self, outline: Outline) -> Outline:
        return outline.needs(ALIGNED, TRAINED, SHARED).gives(FINISHED)

    def run(self, fit: AnyFit, work: Workspace) -> AnyFit:
        # A graph holds only the first kind of each silence state, which stands for all.
        tying, kinds = fit.tying.copy(), fit.vocabulary.silence_units
        tying[kinds] = tying[kinds[:, :1]]
        scale = float(fit.counts.sum()) ** (1 / 3)
        width = self.width or min(bucket(int(4 * scale), fine=True), _MOST_WIDTH)
        epochs = self.epochs or int(np.clip(round(700 / scale), 2, _MOST_EPOCHS))
        trained = train_network(
            observed(fit, work, tying, silence_weight=_SILENCE_SHOWN),
            len(fit.counts),
            hidden=[width] * _HIDDEN_LAYERS,
            epochs=epochs,
            noise=self.noise,
            seed=work.speech.seed,
        )
        # A state that it never saw must not win by its tiny prior.
        counts = np.where(trained.counts > 0, trained.counts, trained.counts.max() + 1)
        log_priors = np.log(counts / counts.sum()).astype(np.float32)
        layers = scaled_likelihoods(trained.layers, log_priors, _SHARPENING * self.share)
        network = StateNetwork(layers, np.array(1 - self.share, np.float32))
        fit = replace(fit, model=replace(fit.model, network=network))
        return fit.noting(cross_entropy=trained.cross_entropy)
