"""Pronunciation lexicons, in the styles of the CMU dictionary and of Kaldi."""

import re

from jaxnorm.errors import InputError, quoted
from jaxnorm.io.problems import problem
from jaxnorm.io.streams import PathLike
from jaxnorm.io.text import numbered_lines, read_text, split_words

Lexicon = dict[str, tuple[tuple[str, ...], ...]]

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_NOISE = re.compile(r"\[.+\]|<.+>|\+\+.+\+\+")
_PROBABILITY = re.compile(r"[01]?\.\d+|1\.?|\d(\.\d+)?e-\d+")


def is_noise(word: str) -> bool:
    """Whether a word is a tag such as [noise], <laugh> or ++breath++. <unk> stands for speech."""
    return bool(_NOISE.fullmatch(word)) and word.lower() not in ("<unk>", "<s>", "</s>")


def read_lexicon(path: PathLike) -> Lexicon:
    """Each word's pronunciations, sorted, from lines of `WORD PHONE...`.

    A word may come again, plain or as `WORD(2)`. A column of probabilities, and comments
    that start with `;;;` or `# `, are passed over.
    """
    entries = [
        (number, split_words(line.partition(" # ")[0]))
        for number, line in numbered_lines(read_text(path))
        if not line.startswith((";;;", "# "))
    ]
    weighted = all(len(fields) > 2 and _PROBABILITY.fullmatch(fields[1]) for _, fields in entries)
    found: dict[str, set[tuple[str, ...]]] = {}
    for number, (word, *phones) in entries:
        if phones:
            found.setdefault(_VARIANT.sub("", word), set()).add(tuple(phones[weighted:]))
        else:
            problem(f"{path}, line {number}: {quoted(word)} has no phones; expected WORD PHONE...")
    if not found:
        raise InputError(f"{path}: the lexicon is empty; expected lines of WORD PHONE...")
    return {word: tuple(sorted(found[word])) for word in sorted(found)}
