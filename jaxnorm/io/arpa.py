"""Back-off language models in the ARPA format, up to bigrams."""

import math
import re
from collections import Counter
from dataclasses import dataclass

from jaxnorm.errors import InputError, quoted, warn
from jaxnorm.io.problems import problem
from jaxnorm.io.streams import PathLike
from jaxnorm.io.text import numbered_lines, read_text, split_words

_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,15})")
_SECTION = re.compile(r"\\([1-9]\d?)-grams:")
_LEAST = -99.0  # the format's way to write log10(0)


@dataclass(frozen=True)
class LanguageModel:
    """Natural logs. A pair not in `bigrams[history]` has `backoffs[history] + unigrams[word]`.

    `backoffs` has every word of `unigrams`; both include <s> and </s> if the file does.
    """

    unigrams: dict[str, float]
    backoffs: dict[str, float]
    bigrams: dict[str, dict[str, float]]


def read_arpa(path: PathLike) -> LanguageModel:
    lines = numbered_lines(read_text(path))
    if not any(line == "\\data\\" for _, line in lines):
        raise InputError(f"{path}: not an ARPA language model, as it has no \\data\\ line")
    model, order = LanguageModel({}, {}, {}), 0
    declared: dict[int, int] = {}
    seen: Counter[int] = Counter()
    for number, line in lines:
        if line == "\\end\\":
            break
        if section := _SECTION.fullmatch(line):
            order = int(section[1])
        elif order == 0 and (count := _COUNT.fullmatch(line)):
            declared[int(count[1])] = int(count[2])
        else:
            seen[order] += 1
            if order <= 2:
                _add_entry(model, order, line, f"{path}, line {number}")
    else:
        raise InputError(f"{path}: truncated, as it has no \\end\\ line")
    if not model.unigrams:
        raise InputError(f"{path}: the language model has no 1-grams")
    for size, promised in declared.items():
        if seen[size] != promised:
            warn(f"{path}: the header counts {promised} {size}-grams, but there are {seen[size]}")
    if max(seen) > 2:
        warn(f"{path}: only the 1-grams and 2-grams of this {max(seen)}-gram model are used")
    return model


def _add_entry(model: LanguageModel, order: int, line: str, where: str) -> None:
    first, *rest = split_words(line)
    words = rest[:order]
    score, *backoff = (_natural_log(field) for field in (first, *rest[order:]))
    if not 0 < order == len(words) or len(backoff) > 1 or not math.isfinite(score + sum(backoff)):
        problem(f"{where}: expected LOG10PROB, {order} word(s), [BACKOFF], found {quoted(line)}")
    elif words[-1] in (model.unigrams if order == 1 else model.bigrams.get(words[0], ())):
        problem(f"{where}: duplicate {order}-gram {quoted(' '.join(words))}; remove one")
    elif order == 1:
        model.unigrams[words[0]], model.backoffs[words[0]] = score, sum(backoff, 0.0)
    elif unknown := [word for word in words if word not in model.unigrams]:
        problem(f"{where}: {quoted(unknown[0])} is in a 2-gram but not among the 1-grams")
    else:
        model.bigrams.setdefault(words[0], {})[words[1]] = score


def _natural_log(field: str) -> float:
    try:
        return max(float(field), _LEAST) * math.log(10)
    except ValueError:
        return math.nan
