"""Do Gaussianization, speaker-normalized LDA and fMLLR still help on neural features?

This takes a middle layer of wav2vec 2.0 (768 values every 20 ms), writes it as a corpus of
feats.scp, and runs neural_features.toml on that. Sets that are already written are kept.

    pip install torch transformers
    python examples/neural_features.py CORPUS OUT [--folds 3]

CORPUS is anything that `jaxnorm run --data` takes. The model comes from huggingface.co.
"""

import argparse
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

import jaxnorm

MODEL, RATE, FRAME_SECONDS = "facebook/wav2vec2-base-960h", 16000, 0.02
SHORTEST = 400  # samples, the model's window

Encoder = Callable[[np.ndarray], np.ndarray]


def wav2vec2(layer: int) -> Encoder:
    import torch
    from transformers import Wav2Vec2Model

    model = Wav2Vec2Model.from_pretrained(MODEL).eval()
    model.encoder.layers = model.encoder.layers[:layer]

    def encode(samples: np.ndarray) -> np.ndarray:
        samples = np.pad(samples, (0, max(SHORTEST - len(samples), 0)))
        standard = (samples - samples.mean()) / (samples.std() + 1e-3)  # as in its training
        with torch.inference_mode():
            return model(torch.from_numpy(standard)[None]).last_hidden_state[0].numpy()

    return encode


def write_corpus(source: Path, target: Path, encode: Encoder) -> None:
    corpus = jaxnorm.read_corpus(source, rate=RATE)
    for name in ("train", "dev", "test"):
        if name in corpus and not (target / name / "frame_shift").exists():
            write_set(corpus[name], target / name, encode)
    if "lexicon" in corpus:
        shutil.copyfile(corpus["lexicon"], target / "lexicon.txt")
    if "lm" in corpus:
        shutil.copyfile(corpus["lm"], target / "lm.arpa")


def write_set(tables: Mapping[str, Mapping], folder: Path, encode: Encoder) -> None:
    def encoded() -> Iterator[tuple[str, np.ndarray]]:
        for done, (key, samples) in enumerate(tables["audio"].items()):
            if done % 100 == 0:
                print(f"{folder.name}: {done} of {len(tables['audio'])} utterances", flush=True)
            yield key, encode(samples)

    folder.mkdir(parents=True, exist_ok=True)
    jaxnorm.write_features(folder.absolute() / "feats.scp", encoded())
    for name, table in (("text", tables["text"]), ("utt2spk", tables["speakers"])):
        lines = (f"{key} {value}\n" for key, value in table.items())
        (folder / name).write_text("".join(lines), encoding="utf-8")
    (folder / "frame_shift").write_text(f"{FRAME_SECONDS}\n")  # last, so it marks a whole set


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--layer", type=int, choices=range(1, 13), default=6)
    parser.add_argument("--folds", type=int, default=0, help="score training speakers, not test/")
    args = parser.parse_args()

    features = args.out / f"{args.corpus.resolve().name}-layer-{args.layer}"
    write_corpus(args.corpus, features, wav2vec2(args.layer))
    results = jaxnorm.run_recipe(
        Path(__file__).with_suffix(".toml"),
        data=features,
        out=args.out / (f"{features.name}-{'folds' if args.folds else 'test'}"),
        overrides={"folds": args.folds},
        progress=print,
    )
    for row in results["rows"]:
        line = f"{row['system']:32} {row['wer']:6.2f}"
        if versus := row.get("versus"):
            low, high = versus["interval"] or (float("nan"),) * 2
            line += (
                f"  {versus['difference']:+.2f} [{low:+.1f}, {high:+.1f}] from {versus['system']}"
            )
        print(line)


if __name__ == "__main__":
    main()
