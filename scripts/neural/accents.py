"""Try what might adapt a CTC model to accents, with none of the checks that would leave it alone.

python scripts/neural/accents.py SYSTEM CLEAN_SPEECH DATA OUT

SYSTEM is from `jaxnorm calibrate`. It writes a file of hypotheses for each trial into OUT.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import optax
import soxr
from jaxtyping import Array, Float

import jaxnorm
from jaxnorm.corpus.utterances import by_speaker, load_utterances
from jaxnorm.neural.calibration import FIRST_RATE, SECONDS, short_pieces
from jaxnorm.neural.matching import SHARE, fit_map
from jaxnorm.neural.model import Features, OpenModel, Samples
from jaxnorm.neural.steps import Heard, stepped, transform_of, transformed
from jaxnorm.neural.system import model_for, open_model
from jaxnorm.neural.words import BestPath
from jaxnorm.normalize.moments import Standardizer
from jaxnorm.transforms.layer import EPOCHS, RATE, Descent, Offsets

RANK = 8
UPPER_LAYER = "encoder.layers.5"
# Resampling by these raises the formants, as a child's are, or lowers them.
WARPS = 0.9, 1.35
Trial = tuple[str, OpenModel, Callable[[Sequence[Heard]], list[Features]]]


class LowRank(NamedTuple):
    """Offsets whose mixing is `up @ down`."""

    up: Float[Array, "dims rank"]
    down: Float[Array, "rank dims"]

    def transform(self, units: Standardizer) -> jaxnorm.Affine:
        zeros = 0 * units.mean
        return Offsets(zeros, zeros, self.up @ self.down).transform(units)


def low_rank_start(units: Standardizer) -> Descent:
    down = jax.random.normal(jax.random.key(0), (RANK, len(units.mean))) / RANK**0.5
    offsets = LowRank(0 * down.T, down)
    return Descent(offsets, optax.scale_by_adam().init(offsets))


def refined(
    model: OpenModel, descent: Descent, units: Standardizer, spoken: Sequence[Heard]
) -> list[Features]:
    for heard in list(spoken) * EPOCHS:
        descent = stepped(model, descent, units, heard, RATE)
    return [transformed(transform_of(descent, units), heard.x) for heard in spoken]


def matched(units: Standardizer, spoken: Sequence[Heard]) -> list[Features]:
    xs = [heard.x for heard in spoken]
    return list(map(fit_map("mvn", units, np.concatenate(xs), SHARE), xs))


def voice_correction(
    model: OpenModel, units: Standardizer, clean: Sequence[Samples]
) -> jaxnorm.Affine:
    """As `calibrate` learns one, but from other vocal tracts in place of noises."""
    descent, random, steps = (
        Descent.start(units, full=True),
        np.random.default_rng(0),
        2 * len(clean),
    )
    teachers = [model.scores(samples) for samples in clean]
    for step, at in enumerate(random.permutation(steps) % len(clean)):
        warped = soxr.resample(clean[at], model.rate * random.uniform(*WARPS), model.rate)
        (x,) = matched(units, [Heard.by(model, warped)])
        same_moments = np.linspace(0, len(teachers[at]) - 1, len(x)).round().astype(int)
        rate = FIRST_RATE * (1 - step / steps)
        descent = stepped(model, descent, units, Heard(warped, x), rate, teachers[at][same_moments])
    return transform_of(descent, units)


def trials(system: jaxnorm.NeuralSystem, speech: Path) -> Iterator[Trial]:
    model, units = model_for(system), system.units
    clean = short_pieces(load_utterances(speech), model.rate, SECONDS)
    diagonal, low_rank = Descent.start(units, full=False), low_rank_start(units)
    yield "unadapted", model, lambda spoken: [heard.x for heard in spoken]
    yield "steps", model, lambda spoken: refined(model, diagonal, units, spoken)
    yield "low-rank", model, lambda spoken: refined(model, low_rank, units, spoken)

    voices = voice_correction(model, units, clean)
    yield "voices", model, lambda spoken: [transformed(voices, x) for x in matched(units, spoken)]

    upper = open_model(str(system.model), layer=UPPER_LAYER)
    its_units = jaxnorm.fit_mvn(np.concatenate([upper.features(samples) for samples in clean]))
    start = Descent.start(its_units, full=False)
    yield "upper-layer", upper, lambda spoken: refined(upper, start, its_units, spoken)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    for name in "system", "clean_speech", "data", "out":
        parser.add_argument(name, type=Path)
    args = parser.parse_args()
    speakers = by_speaker(load_utterances(args.data)).values()
    args.out.mkdir(parents=True, exist_ok=True)
    for name, model, adapt in trials(jaxnorm.load(args.system), args.clean_speech):
        lines = []
        for utterances in speakers:
            spoken = [Heard.by(model, one.audio.read(model.rate)) for one in utterances]
            for one, heard, y in zip(utterances, spoken, adapt(spoken), strict=True):
                words = BestPath.of(model.scores(heard.samples, y)).words(model.tokens, model.blank)
                lines.append(f"{one.key} {' '.join(word.text for word in words)}\n")
        (args.out / f"{name}.txt").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
