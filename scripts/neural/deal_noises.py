"""Cut a small test set from a data directory, and copy it with each speaker in one recorded noise.

python scripts/neural/deal_noises.py DATA OUT NOISE_FILE... [--utterances N] [--snr DB]

It writes the data directories OUT/clean and OUT/noisy. The latter's `utt2noise` names the noises.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import soundfile

import jaxnorm
from jaxnorm.corpus.utterances import by_speaker, load_utterances, with_text_beside
from jaxnorm.neural.model import FULL_SCALE

RATE = 16000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("noises", type=Path, nargs="+")
    parser.add_argument("--utterances", type=int, default=8, help="the first so many of a speaker")
    parser.add_argument("--snr", type=float, default=5.0)
    args = parser.parse_args()
    noises = [(path.stem, load_utterances(path)[0].audio.read(RATE)) for path in args.noises]
    for part in "clean", "noisy":
        (args.out / part).mkdir(parents=True)

    tables: dict[str, list[str]] = defaultdict(list)
    speakers = by_speaker(with_text_beside(load_utterances(args.data)))
    for place, speaker in enumerate(sorted(speakers)):
        name, noise = noises[place % len(noises)]
        for one in speakers[speaker][: args.utterances]:
            clean = one.audio.read(RATE)
            noisy = jaxnorm.corrupt(
                clean, RATE, key=one.key, noise="recorded", sources=[noise], snr=args.snr
            )
            for part, samples in ("clean", clean), ("noisy", noisy):
                path = (args.out / part / f"{one.key}.wav").resolve()
                soundfile.write(path, samples / FULL_SCALE, RATE, subtype="FLOAT")
                tables[f"{part}/wav.scp"].append(f"{one.key} {path}\n")
                tables[f"{part}/text"].append(f"{one.key} {' '.join(one.words or ())}\n")
                tables[f"{part}/utt2spk"].append(f"{one.key} {speaker}\n")
            tables["noisy/utt2noise"].append(f"{one.key} {name}\n")
    for name, lines in tables.items():
        (args.out / name).write_text("".join(sorted(lines)), encoding="utf-8")


if __name__ == "__main__":
    main()
