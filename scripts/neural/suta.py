"""Transcribe with SUTA, by its authors' own functions and with their settings for LibriSpeech.

python scripts/neural/suta.py CLONE MODEL DATA OUT [--precision float32]

CLONE is a clone of github.com/DanielLin94144/Test-time-adaptation-ASR-SUTA, which needs pandas and
jiwer. Two things make it faster here than in its own program. It recognizes only after the last
step, and it computes in bfloat16 as jaxnorm does. Its weights stay in float32, as its steps are too
small for less.
"""

import argparse
import contextlib
import io
import runpy
import sys
import time
from pathlib import Path

import torch
import transformers

from jaxnorm.corpus.utterances import load_utterances
from jaxnorm.neural.model import FULL_SCALE

STEPS, RATE = 10, 2e-5
LOSS = {"em_coef": 0.3, "reweight": True, "temp": 2.5, "not_blank": True}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("clone", type=Path)
    parser.add_argument("model")
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--precision", choices=("bfloat16", "float32"), default="bfloat16")
    args = parser.parse_args()
    theirs = runpy.run_path(str(args.clone / "main.py"))
    processor = transformers.AutoProcessor.from_pretrained(args.model)
    model = transformers.AutoModelForCTC.from_pretrained(args.model, use_safetensors=True)
    model.eval().requires_grad_(False)
    with contextlib.redirect_stdout(io.StringIO()):
        weights, _ = theirs["collect_params"](model, train_feature=True)
    first_values = [one.detach().clone() for one in weights]
    if args.precision == "bfloat16":
        compute_in_bfloat16(model)

    rate, start = processor.feature_extractor.sampling_rate, time.perf_counter()
    with args.out.open("x", encoding="utf-8", buffering=1) as out:
        for utterance in load_utterances(args.data):
            samples = utterance.audio.read(rate) / FULL_SCALE
            x = processor(samples, sampling_rate=rate, return_tensors="pt").input_values
            for one, first in zip(weights, first_values, strict=True):
                one.data.copy_(first)
            with contextlib.redirect_stdout(io.StringIO()):
                optimizer, _ = theirs["setup_optimizer"](weights, "AdamW", RATE)
            for step in range(1, STEPS + 1):
                logits = theirs["forward_and_adapt"](
                    x, model, optimizer, repeat_inference=step == STEPS, **LOSS
                )
            print(utterance.key, *processor.batch_decode(logits.argmax(-1)), file=out)
    print(f"{time.perf_counter() - start:.1f} s, without loading", file=sys.stderr)


def compute_in_bfloat16(model: torch.nn.Module) -> None:
    """The frozen matrices are converted once, and the loss gets float32."""
    for one in model.parameters():
        if one.ndim == 2 and not one.requires_grad:
            one.data = one.data.bfloat16()
    forward = torch.autocast("cpu", torch.bfloat16)(model.forward)
    model.forward = lambda x: argparse.Namespace(logits=forward(x).logits.float())


if __name__ == "__main__":
    main()
