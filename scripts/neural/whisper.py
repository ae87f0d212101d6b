"""Try the three steps of docs/neural.md in Whisper, at one layer after another.

python scripts/neural/whisper.py MODEL CLEAN_SPEECH DATA OUT [--layers NAME...] [--steps-alone]

Whisper has no posteriors of frames. So both losses are taken on the decoder's posteriors along one
sentence: that recognized in the clean speech for the correction, and the present one for the steps.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path

import jax
import numpy as np
import torch
import transformers

import jaxnorm
from jaxnorm.corpus.utterances import by_speaker, load_utterances, with_text_beside
from jaxnorm.neural.calibration import COPIES, FIRST_RATE, SECONDS, noisy_copy, short_pieces
from jaxnorm.neural.matching import SHARE, fit_map
from jaxnorm.neural.model import FULL_SCALE, Features, Samples
from jaxnorm.neural.steps import padded, transform_of, transformed
from jaxnorm.normalize.moments import Standardizer
from jaxnorm.parallel.compiling import compiled
from jaxnorm.transforms.layer import EPOCHS, RATE, Descent, descend

SAMPLE_RATE, WINDOW_SECONDS = 16000, 30
# A sentence ends here at the latest, so that one loop of words does not decide a comparison.
TOKENS_PER_SECOND = 6
PROMPT = "<|startoftranscript|>", "<|en|>", "<|transcribe|>", "<|notimestamps|>"
LAYERS = "conv2", "layers.1", "layer_norm"
Loss = Callable[[torch.Tensor], torch.Tensor]
Sentences = dict[str, list[list[int]]]


class Whisper:
    """Opened at one `layer` of its encoder. The frames that pad a window are left as they are."""

    def __init__(self, name: str) -> None:
        self.processor = transformers.AutoProcessor.from_pretrained(name)
        self.model = transformers.AutoModelForSpeechSeq2Seq.from_pretrained(
            name, use_safetensors=True, dtype=torch.bfloat16
        ).requires_grad_(False)
        self.prompt = self.processor.tokenizer.convert_tokens_to_ids(list(PROMPT))
        self.layer = LAYERS[0]

    def features(self, samples: Samples) -> Features:
        found = []

        def keep(x: torch.Tensor) -> torch.Tensor:
            found.append(x[: len(x) * len(samples) // (SAMPLE_RATE * WINDOW_SECONDS)])
            return x

        with self._changing(keep):
            self.model.model.encoder(self._log_mels(samples))
        return found[0].float().numpy()

    def tokens(self, samples: Samples, y: Features | None = None) -> list[int]:
        most = 5 + TOKENS_PER_SECOND * len(samples) // SAMPLE_RATE
        with self._replacing(None if y is None else torch.tensor(y)):
            found = self.model.generate(self._log_mels(samples), language="en", max_new_tokens=most)
        return found[0].tolist()

    def log_posteriors(
        self, samples: Samples, tokens: list[int], y: torch.Tensor | None = None
    ) -> torch.Tensor:
        before = torch.tensor([self.prompt + tokens])
        with self._replacing(y):
            logits = self.model(self._log_mels(samples), decoder_input_ids=before).logits
        return logits[0, len(self.prompt) - 1 :].float().log_softmax(-1)

    def loss(
        self, samples: Samples, tokens: list[int], teacher: torch.Tensor | None, y: torch.Tensor
    ) -> torch.Tensor:
        """The cross-entropy with the teacher's posteriors or, without them, the entropy."""
        log_p = self.log_posteriors(samples, tokens, y)
        return -((log_p.exp() if teacher is None else teacher) * log_p).sum(-1).mean()

    def _log_mels(self, samples: Samples) -> torch.Tensor:
        found = self.processor(samples / FULL_SCALE, sampling_rate=SAMPLE_RATE, return_tensors="pt")
        return found.input_features.bfloat16()

    def _replacing(self, y: torch.Tensor | None) -> AbstractContextManager[None]:
        return self._changing(lambda x: x if y is None else torch.cat([y.to(x), x[len(y) :]]))

    @contextmanager
    def _changing(self, change: Callable[[torch.Tensor], torch.Tensor]) -> Iterator[None]:
        def hook(layer: torch.nn.Module, _: object, output: torch.Tensor) -> torch.Tensor:
            is_convolution = isinstance(layer, torch.nn.Conv1d)
            return (change(output[0].T).T if is_convolution else change(output[0]))[None]

        with self.model.model.encoder.get_submodule(self.layer).register_forward_hook(hook):
            yield


def stepped(descent: Descent, units: Standardizer, x: Features, loss: Loss, rate: float) -> Descent:
    y = torch.tensor(transformed(transform_of(descent, units), x), requires_grad=True)
    (slope,) = torch.autograd.grad(loss(y), y)
    return compiled(descend)(descent, units, padded(x), padded(slope.numpy()), np.float32(rate))


def correction(whisper: Whisper, clean: list[Samples], units: Standardizer) -> jaxnorm.Affine:
    descent, steps = Descent.start(units, full=True), COPIES * len(clean)
    sentences = [whisper.tokens(samples) for samples in clean]
    teachers = [whisper.log_posteriors(*pair).exp() for pair in zip(clean, sentences, strict=True)]
    for step, at in enumerate(np.random.default_rng(0).permutation(steps) % len(clean)):
        noisy = noisy_copy(clean[at], SAMPLE_RATE, clean[:at] + clean[at + 1 :], (), step, 0)
        x, loss = whisper.features(noisy), partial(whisper.loss, noisy, sentences[at], teachers[at])
        matched = fit_map("mvn", units, x, SHARE)(x)
        descent = stepped(descent, units, matched, loss, FIRST_RATE * (1 - step / steps))
    return transform_of(descent, units)


def refined(
    whisper: Whisper,
    units: Standardizer,
    waves: list[Samples],
    xs: list[Features],
    sentences: list[list[int]],
) -> list[Features]:
    descent = Descent.start(units, full=False)
    for samples, x, tokens in list(zip(waves, xs, sentences, strict=True)) * EPOCHS:
        descent = stepped(descent, units, x, partial(whisper.loss, samples, tokens, None), RATE)
    return [transformed(transform_of(descent, units), x) for x in xs]


def steps_alone(
    whisper: Whisper,
    units: Standardizer,
    speakers: list[list[Samples]],
    unadapted: list[list[list[int]]],
) -> Sentences:
    """`unadapted` has each speaker's sentences, which are the same for every layer."""
    found: Sentences = {"steps-alone": []}
    for waves, sentences in zip(speakers, unadapted, strict=True):
        ys = refined(whisper, units, waves, list(map(whisper.features, waves)), sentences)
        found["steps-alone"] += map(whisper.tokens, waves, ys)
    return found


def all_three(
    whisper: Whisper, units: Standardizer, clean: list[Samples], speakers: list[list[Samples]]
) -> Sentences:
    """The sentences after each step."""
    learned = correction(whisper, clean, units)
    found: Sentences = {"match": [], "correct": [], "refine": []}
    for waves in speakers:
        xs = list(map(whisper.features, waves))
        xs = list(map(fit_map("mvn", units, np.concatenate(xs), SHARE), xs))
        found["match"] += map(whisper.tokens, waves, xs)
        xs = [transformed(learned, x) for x in xs]
        found["correct"] += (sentences := list(map(whisper.tokens, waves, xs)))
        found["refine"] += map(whisper.tokens, waves, refined(whisper, units, waves, xs, sentences))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("model")
    parser.add_argument("clean_speech", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--layers", nargs="*", default=LAYERS)
    parser.add_argument("--steps-alone", action="store_true", help="try no closed form")
    args = parser.parse_args()
    transformers.logging.set_verbosity_error()
    whisper = Whisper(args.model)
    tokenizer = whisper.processor.tokenizer
    clean = short_pieces(load_utterances(args.clean_speech), SAMPLE_RATE, SECONDS)
    spoken = by_speaker(with_text_beside(load_utterances(args.data))).values()
    speakers = [[one.audio.read(SAMPLE_RATE) for one in own] for own in spoken]
    utterances = [one for own in spoken for one in own]
    args.out.mkdir(parents=True, exist_ok=True)

    def write(name: str, texts: list[str]) -> None:
        """Whisper's own rules spell numbers and abbreviations alike on both sides."""
        pairs = zip(utterances, map(tokenizer.normalize, texts), strict=True)
        lines = "".join(f"{one.key} {text}\n" for one, text in pairs)
        (args.out / f"{name}.txt").write_text(lines, encoding="utf-8")

    write("reference", [" ".join(one.words or ()) for one in utterances])
    unadapted = [list(map(whisper.tokens, waves)) for waves in speakers]
    write("unadapted", tokenizer.batch_decode([tokens for own in unadapted for tokens in own]))
    for whisper.layer in args.layers:
        units = jax.device_get(jaxnorm.fit_mvn(np.concatenate(list(map(whisper.features, clean)))))
        found = steps_alone(whisper, units, speakers, unadapted)
        if not args.steps_alone:
            found |= all_three(whisper, units, clean, speakers)
        for step, sentences in found.items():
            write(f"{whisper.layer}-{step}", tokenizer.batch_decode(sentences))


if __name__ == "__main__":
    main()
