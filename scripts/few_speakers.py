"""Train the `sat` recipe on four speakers' tightly cut digits, with and without its safeguards.

A trained system cuts the digits out of AN4's training set; the test set is not read. Each speaker
gets a channel and a noise of their own. A training word is used several times, each time with
other noise and other cuts, as if the speaker had repeated it. Sixteen other speakers are scored.
"""

import argparse
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soxr

import jaxnorm
from jaxnorm.corpus.loading import Corpus, load_corpus
from jaxnorm.corpus.noise import corrupt, filtered
from jaxnorm.corpus.seeding import generator
from jaxnorm.experiments.recipe import read_recipe

_DIGITS = {"ZERO", "OH", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE"}
_RATE, _TRAINED, _SCORED = 8000, 4, slice(20, 36)
_OVERHANG = 240  # samples of a word's last frame that lie past its end
# The `ends` of the monophones, and the recipe's `speeds`.
_SETTINGS: dict[str, tuple[str, list[float] | None]] = {
    "neither": ("silent", []),
    "tight ends": ("auto", []),
    "tight ends and copies": ("auto", None),
}


class Word(NamedTuple):
    key: str
    speaker: str
    text: str
    samples: np.ndarray


def cut_digits(corpus: Corpus, system: Path) -> Iterator[Word]:
    rate = corpus.sample_rate
    chosen = [one for one in corpus.train if _DIGITS.intersection(one.words or ())]
    audio = {one.key: one.audio.read(rate) for one in chosen}
    text = {one.key: one.words or () for one in chosen}
    speakers = {one.key: one.speaker for one in chosen}
    for found in jaxnorm.align(system, audio, text=text, rate=rate, speakers=speakers):
        for place, (label, start, end) in enumerate(found.words):
            if label in _DIGITS:
                samples = audio[found.key][int(start * rate) : int(end * rate) + _OVERHANG]
                yield Word(f"{found.key}-{place}", speakers[found.key], label, samples)


def recorded(word: Word, rate: int, take: int) -> Word:
    """One take of the word, through its speaker's channel and noise."""
    room, own = generator(0, "room", word.speaker), generator(0, word.key, str(take))
    corners = np.geomspace(150, _RATE / 2, 7)
    gains, snr = 10 ** (room.normal(0, 6, len(corners)) / 20), room.uniform(10, 40)
    noise = str(room.choice(["white", "pink", "car"]))
    x = word.samples[own.integers(_OVERHANG) : len(word.samples) - own.integers(_OVERHANG)]
    x = soxr.resample(x, rate * own.uniform(0.99, 1.01), _RATE)
    x = corrupt(x, _RATE, key=f"{word.key}{take}", seed=0, noise=noise, snr=snr)
    x = filtered(x, _RATE, lambda hertz: np.interp(hertz, corners, gains))
    return word._replace(key=f"{word.key}-{take}", samples=x * own.lognormal(0, 0.2))


def tables(words: Sequence[Word], speakers: Sequence[str], rate: int, takes: int) -> dict[str, Any]:
    own = [recorded(w, rate, take) for w in words if w.speaker in speakers for take in range(takes)]
    return {
        "audio": {word.key: word.samples for word in own},
        "text": {word.key: word.text for word in own},
        "speakers": {word.key: word.speaker for word in own},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("an4", type=Path, help="an AN4 checkout")
    parser.add_argument("system", type=Path, help="a system trained on AN4, to cut the words")
    parser.add_argument("--group", type=int, choices=range(5), default=0, help="who trains")
    parser.add_argument("--takes", type=int, default=8, help="uses of each training word")
    parser.add_argument("--tune", action="store_true", help="choose weights on a held-out speaker")
    args = parser.parse_args()

    corpus = load_corpus(args.an4)
    words, rate = list(cut_digits(corpus, args.system)), corpus.sample_rate
    speakers = [name for name, _ in Counter(word.speaker for word in words).most_common()]
    lexicon = corpus.lexicon or {}
    data = {
        "train": tables(words, speakers[args.group * _TRAINED :][:_TRAINED], rate, args.takes),
        "test": tables(words, speakers[_SCORED], rate, 1),
        "rate": _RATE,
        "lexicon": {word: [" ".join(phones) for phones in lexicon[word]] for word in _DIGITS},
    }
    for name, (ends, speeds) in _SETTINGS.items():
        recipe = read_recipe("sat")
        recipe["systems"][0]["stages"][-1]["ends"] = ends
        if not args.tune:
            recipe["decoding"] |= {"held_out": 0, "lm_weights": [16], "word_penalties": [0]}
        rows = jaxnorm.run_recipe(recipe, data=data, overrides={"speeds": speeds})["rows"]
        cells = (f"{row['system']} {row['errors']} ({row['deletions']} deleted)" for row in rows)
        print(f"{name}, of {rows[0]['words']} words:", ", ".join(cells), flush=True)


if __name__ == "__main__":
    main()
