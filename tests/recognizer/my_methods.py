"""A user's module, which test_extension.py puts beside its recipes."""

from dataclasses import dataclass

import numpy as np

import jaxnorm


def standardize(x, mask):
    return (x - x[mask].mean(axis=0)) / x[mask].std(axis=0)


@dataclass(frozen=True)
class Clip(jaxnorm.Step):
    name = "clip"
    limit: float = 3.0

    def apply(self, features, speech, overrides):
        for x in features:
            np.clip(x, -self.limit, self.limit, out=x)
        return features


class Shrink(jaxnorm.Pass, tag="shrink"):
    gain: float = 1.0

    def run(self, fit, work):
        dims = fit.density.means.shape[-1]
        own = jaxnorm.Affine(self.gain * np.eye(dims), np.zeros(dims))
        return fit.with_transforms(work, [own] * len(work.speech.names))
