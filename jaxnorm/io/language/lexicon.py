"""Pronunciation lexicons in the styles of CMU, Kaldi, HTK and Montreal Forced Aligner."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain

from jaxnorm.errors import InputError, quoted, some, warn
from jaxnorm.io.files.problems import problem
from jaxnorm.io.files.streams import PathLike
from jaxnorm.io.files.text import numbered_lines, read_text, split_words
from jaxnorm.io.language.tags import is_tag

Lexicon = dict[str, tuple[tuple[str, ...], ...]]

# CMU's number of a variant, and the backslash with which HTK guards a leading quote.
_NOT_SPELLING = re.compile(r"(?<=.)\(\d+\)$|^\\(?=['\"])")
_COMMENT = re.compile(r"[ \t]#[ \t].*")
_DECIMAL = re.compile(r"[-+]?((\d+[.,]\d*|\.\d+)(e[-+]?\d+)?|\d+e[-+]\d+)", re.IGNORECASE)
_DISAMBIGUATOR = re.compile(r"#\d+")
_OUTPUT_SYMBOL = re.compile(r"\[.*\]")
_HEADER = re.compile(r"word (\w+ )*(phones|phonemes|pronunciation)", re.IGNORECASE)
_SYLLABLE_MARKS = {".", "|", "/", ",", ";", "\u02c8", "\u02cc"}
# A pronunciation's probability, and then perhaps three numbers about silence beside it.
_ALL_COLUMNS = 4
_SAMPLE = 1000  # lines that show the layout
_MOST_TITLE = 5


# A line's number, its word and its other fields.
_Entry = tuple[int, str, list[str]]


def read_lexicon(path: PathLike) -> Lexicon:
    """Each word's pronunciations, sorted, from lines of `WORD PHONE...`.

    A word may come again, plain or as `WORD(2)`. What other tools write beside the phones is passed
    over, with a warning if it could have changed a result.
    """
    lines = [
        (number, _COMMENT.sub("", line) if "#" in line else line)
        for number, line in numbered_lines(read_text(path))
        if not line.startswith((";;;", "# ", "## "))
    ]
    entries = _entries(_without_phrases(lines, path))
    for _ in range(_title_lines(entries)):
        warn(f"{path}, line {entries.pop(0)[0]}: taken as a header, and passed over")
    _refuse_other_layouts(entries[:_SAMPLE], path)
    if all(fields[-1:] == ["|"] or is_tag(word) for _, word, fields in entries):  # ends a word
        entries = [(n, word, f[:-1] if f[-1:] == ["|"] and f[1:] else f) for n, word, f in entries]
    # Most lexicons have nothing but phones, which their few distinct fields show at once.
    symbols = set(chain.from_iterable(fields for _, _, fields in entries))
    decimals = set(filter(_DECIMAL.fullmatch, symbols))
    if any(symbol[0] in "[#" for symbol in symbols) or _has_words_twice(entries):
        entries = _without_symbols(entries, path)
    if decimals or "1" in symbols:
        entries = _without_columns(entries, path)
    found: dict[str, set[tuple[str, ...]]] = {}
    for line, word, fields in entries:
        if decimals and (stray := [field for field in fields if field in decimals]):
            problem(f"{path}, line {line}: the number {quoted(stray[0])} stands among the phones")
        elif not fields:
            problem(f"{path}, line {line}: {quoted(word)} has no phones; expected WORD PHONE...")
        else:
            spelling = word if word.isalnum() else _NOT_SPELLING.sub("", word)
            found.setdefault(spelling, set()).add(tuple(fields))
    if not found:
        raise InputError(f"{path}: the lexicon is empty; expected lines of WORD PHONE...")
    if marks := sorted(symbols & _SYLLABLE_MARKS):
        warn(f"{path}: {some(map(quoted, marks))} count as phones; remove them if they are marks")
    return {word: tuple(sorted(found[word])) for word in sorted(found)}


def _without_phrases(lines: list[tuple[int, str]], path: PathLike) -> list[tuple[int, str]]:
    """Drop the entries of several words that tabs make possible. No transcript could match one."""
    if not all("\t" in line for _, line in lines):
        return lines
    heads = [line.partition("\t")[0].split(" ") for _, line in lines]
    is_phrase = [len(list(filter(None, head))) > 1 for head in heads]
    if 2 * sum(is_phrase) >= len(lines):
        return lines
    if phrases := [" ".join(head) for head, phrase in zip(heads, is_phrase, strict=True) if phrase]:
        warn(f"{path}: entries of several words are left out: {some(map(quoted, phrases))}")
    return [line for line, phrase in zip(lines, is_phrase, strict=True) if not phrase]


def _entries(lines: Sequence[tuple[int, str]]) -> list[_Entry]:
    """A space that is not ASCII belongs to the word, unless only phones follow it."""
    if all(line.isascii() for _, line in lines):
        return [(number, (fields := line.split())[0], fields[1:]) for number, line in lines]
    split = [(number, split_words(line)) for number, line in lines]
    phones = {phone for _, fields in split for phone in " ".join(fields[1:]).split()}
    entries = []
    for number, (word, *rest) in split:
        first, *parts = word.split()
        if parts and (not rest or phones.issuperset(parts)):
            word, rest = first, parts + rest
        entries.append((number, word, " ".join(rest).split()))
    return entries


def _title_lines(entries: Sequence[_Entry]) -> int:
    """How many of the first lines are prose: longer words than any phone, which never return."""
    uses = Counter(field for *_, fields in entries[:_SAMPLE] for field in set(fields))
    shared = [field for field, count in uses.items() if count > 1 and not _DECIMAL.fullmatch(field)]
    longest = max(3, *map(len, shared), 0)

    def is_prose(entry: _Entry) -> bool:
        _, word, fields = entry
        strange = [one for one in fields if uses[one] == 1 and not _DECIMAL.fullmatch(one)]
        long = any(len(one) > longest and one[0].isalpha() and one != word for one in strange)
        is_rule = not fields and not any(map(str.isalnum, word))  # as under a heading
        return is_rule or (not is_tag(word) and long and 2 * len(strange) >= len(fields))

    prose = list(map(is_prose, entries[:_SAMPLE]))
    count = prose.index(False) if not all(prose) else 0
    if count <= _MOST_TITLE and count < len(prose) - count and not any(prose[count:][:_MOST_TITLE]):
        return count or _has_column_names(entries)
    return _has_column_names(entries)


def _has_column_names(entries: Sequence[_Entry]) -> bool:
    return bool(entries and _HEADER.fullmatch(" ".join([entries[0][1], *entries[0][2]])))


def _refuse_other_layouts(entries: Sequence[_Entry], path: PathLike) -> None:
    def mostly(pattern: str, texts: Sequence[str]) -> bool:
        return 2 * sum(bool(re.fullmatch(pattern, text)) for text in texts) > len(texts)

    words, rests = [word for _, word, _ in entries], [" ".join(rest) for _, _, rest in entries]
    if "\\data\\" in words:
        cause = "it is an ARPA language model"
    elif mostly(r".+[,;|].+|.+[,;:]", words):
        cause = "its fields are parted by punctuation, as in CSV"
    elif mostly(r'/.+/|".+"', rests):
        cause = "its pronunciations stand between slashes or quotes"
    else:
        return
    raise InputError(f"{path}: {cause}; expected lines of WORD PHONE..., parted by spaces or tabs")


def _has_words_twice(entries: Sequence[_Entry]) -> bool:
    twice = all(len(fields) > 1 and fields[0] == word for _, word, fields in entries)
    return twice and any(len(word) > 2 for _, word, _ in entries)


def _without_symbols(entries: Sequence[_Entry], path: PathLike) -> list[_Entry]:
    """Drop HTK's [OUTPUT], Kaldi's #1, and the repeated word of Kaldi's align_lexicon.txt."""
    twice, kept, renamed = _has_words_twice(entries), [], []
    for line, word, fields in entries:
        has_output = len(fields) > 1 and bool(_OUTPUT_SYMBOL.fullmatch(fields[0]))
        if has_output and fields[0] != f"[{word}]":
            renamed.append(word)
        end = -1 if len(fields) > 1 and _DISAMBIGUATOR.fullmatch(fields[-1]) else None
        kept.append((line, word, fields[twice or has_output : end]))
    if renamed:
        warn(f"{path}: HTK's output symbols are not used, so these stay as spelt: {some(renamed)}")
    return kept


def _without_columns(entries: Sequence[_Entry], path: PathLike) -> list[_Entry]:
    """Drop the probabilities. A whole number may be one of them, or a phone such as SAMPA's 2."""
    numbers = [_leading_numbers(fields) for _, _, fields in entries]
    decimals = [_up_to_last_decimal(leading) for leading in numbers]
    all_ones = all(leading[:1] == ["1"] for leading in numbers)
    widest = max(decimals, default=0)
    width = _ALL_COLUMNS if widest > 1 else int(bool(widest) or all_ones)
    is_uniform = all(len(leading) >= width for leading in numbers)
    rests = (fields[len(leading) :] for (*_, fields), leading in zip(entries, numbers, strict=True))
    certain = {"0", "1"}.difference(*rests)  # these are probabilities unless used as phones
    kept, values = [], set[str]()
    for (line, word, fields), leading, count in zip(entries, numbers, decimals, strict=True):
        while count < min(width, len(leading)) and (is_uniform or leading[count] in certain):
            count += 1
        end = len(fields) - (len(fields) > count + 1 and bool(_DECIMAL.fullmatch(fields[-1])))
        values.update(fields[:count], fields[end:])
        kept.append((line, word, fields[count:end]))
    if any(float(value.replace(",", ".")) != 1 for value in values):
        warn(f"{path}: its probabilities are not used; those of the training speech are")
    return kept


def _leading_numbers(fields: Sequence[str]) -> list[str]:
    numbers = []
    for field in fields[:-1][:_ALL_COLUMNS]:
        if not (field.isdecimal() or _DECIMAL.fullmatch(field)):
            break
        numbers.append(field)
    return numbers


def _up_to_last_decimal(numbers: Sequence[str]) -> int:
    places = (place for place, number in enumerate(numbers, 1) if not number.isdecimal())
    return max(places, default=0)
