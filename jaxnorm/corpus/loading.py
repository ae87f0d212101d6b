"""A corpus: its sets of utterances, its lexicon and its language model."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from jaxnorm.corpus.coverage import (
    compare_with_model,
    trainable,
    warn_of_unknown,
    with_known_spaces,
)
from jaxnorm.corpus.utterances import Utterance, common_rate, common_width, load_utterances
from jaxnorm.errors import InputError, some, warn
from jaxnorm.io.files.problems import lose, survivable
from jaxnorm.io.files.streams import PathLike
from jaxnorm.io.files.text import read_lines, read_table
from jaxnorm.io.formats.audio import FileAudio
from jaxnorm.io.language.arpa import NgramModel, read_ngrams
from jaxnorm.io.language.lexicon import Lexicon, read_lexicon
from jaxnorm.io.language.tags import spoken_words
from jaxnorm.io.tables.directories import ADD_LINES, is_data_directory, missing_keys
from jaxnorm.io.tables.given_features import GivenFeatures, stated_frame_shift

SETS = ("train", "dev", "test")
Sets = Mapping[str, tuple[Utterance, ...]]

_USUAL_SHIFT_MS = 10.0
_LEXICONS, _MODELS = ("lexicon.txt", "lexicon.txt.gz", "lexiconp.txt"), ("lm.arpa", "lm.arpa.gz")
_WORD_FILE = re.compile(
    r"lexicon.*|dict(ionary)?(\.txt)?|lang|lm\..*|.*\.(dict?|lex|arpa|lm|fst)(\.\w+)?",
    re.IGNORECASE,
)
_SCORING_FILES = ("stm", "glm")


@dataclass(frozen=True)
class Corpus:
    """It holds audio at `sample_rate`, or else `given` features, and then the rate is 0."""

    name: str
    train: tuple[Utterance, ...]
    dev: tuple[Utterance, ...]
    test: tuple[Utterance, ...]
    lexicon: Lexicon | None
    language_model: NgramModel | None
    sample_rate: int
    synthetic: bool = False
    given: GivenFeatures | None = None

    @property
    def sets(self) -> Sets:
        return {"train": self.train, "dev": self.dev, "test": self.test}


class Reading(NamedTuple):
    """What a recipe says of its corpus: which `input` to use, and the shift of its frames."""

    input: Literal["audio", "features"] | None = None
    frame_shift_ms: float | None = None

    def uses_features(self, sets: Mapping[str, tuple[bool, bool]], names: tuple[str, str]) -> bool:
        """Whether to read the features, and not the audio.

        `sets` says of each set whether it has audio, and whether it has features. `names` is what
        messages call those two.
        """
        audio, features = (all(has[side] for has in sets.values()) for side in (0, 1))
        chosen = self.input == "features" if self.input else features and not audio
        if lacking := [name for name, has in sets.items() if not has[chosen]]:
            raise InputError(
                f"{lacking[0]} has no {names[chosen]}; every set needs {names[0]}, or every "
                f"set {names[1]}"
            )
        if not self.input and (both := [name for name, has in sets.items() if all(has)]):
            warn(
                f"{both[0]} has both {names[0]} and {names[1]}, and {names[chosen]} is used; "
                'to choose, give --input, or input = "audio" or "features" in the recipe'
            )
        return chosen

    def frame_shift(self, stated: Mapping[str, float]) -> float:
        """The frame shift in milliseconds. The recipe and each place in `stated` must agree."""
        if self.frame_shift_ms:
            stated = {**stated, "the recipe": self.frame_shift_ms}
        if len(set(stated.values())) > 1:
            listed = some(f"{shift:g} ms in {place}" for place, shift in stated.items())
            raise InputError(f"the frame shifts differ: {listed}")
        if not stated:
            warn(
                f"the features' frames are taken to be {_USUAL_SHIFT_MS:g} ms apart; state their "
                "frame_shift, in seconds, beside the features"
            )
        return next(iter(stated.values()), _USUAL_SHIFT_MS)


def is_corpus(path: Path) -> bool:
    return _is_an4(path) or (path / "train").is_dir()


def load_corpus(
    path: PathLike, *, allow_commands: bool = False, reading: Reading | None = None
) -> Corpus:
    """An AN4 checkout, or data directories train/, test/ and optionally dev/.

    lexicon.txt and lm.arpa may lie beside the directories. Each set is sorted by key.
    """
    root, reading, shift = Path(path), reading or Reading(), None
    if _is_an4(root):
        reading.uses_features({str(root): (True, False)}, ("audio", "features"))
        sets = {name: _load_an4_set(root, name) for name in ("train", "test")}
    elif (root / "train").is_dir() and (root / "test").is_dir():
        folders = [root / name for name in SETS if (root / name).is_dir()]
        has = {str(folder): _inputs(folder) for folder in folders}
        features = reading.uses_features(has, ("wav.scp", "feats.scp"))
        sets = {one.name: _load_transcribed(one, allow_commands, features) for one in folders}
        if features:
            stated = [stated_frame_shift(one, allow_commands=allow_commands) for one in folders]
            pairs = zip(folders, stated, strict=True)
            shift = reading.frame_shift({str(folder): ms for folder, ms in pairs if ms})
        _warn_of_unread(root, [*folders, *word_files(root)])
    else:
        raise InputError(
            f"{root}: {'not a corpus' if root.exists() else 'no such folder'}; expected an AN4 "
            "checkout, or a folder with the Kaldi data directories train/ and test/"
        )
    lexicon, model = word_files(root)
    return assemble(root.resolve().name, sets, lexicon=lexicon, model=model, frame_shift_ms=shift)


def word_files(root: Path) -> tuple[Path | None, Path | None]:
    """A corpus's lexicon and language model, as far as it has them."""

    def first(*names: str) -> Path | None:
        return next((root / name for name in names if (root / name).exists()), None)

    if _is_an4(root):
        return first("etc/an4.dic"), first("etc/an4.lm")
    return first(*_LEXICONS), first(*_MODELS)


def assemble(
    name: str,
    sets: Sets,
    *,
    lexicon: Path | Lexicon | None,
    model: Path | None,
    frame_shift_ms: float | None,
) -> Corpus:
    """The corpus, checked. It is of features if they have a frame shift, and else of audio."""
    words = ngrams = given = None
    with survivable():
        ngrams = read_ngrams(model) if model else None
    with survivable():
        words = read_lexicon(lexicon) if isinstance(lexicon, Path) else lexicon
    if words or lexicon is None:
        places = str(lexicon) if isinstance(lexicon, Path) else "the lexicon", str(model)
        sets = _checked_words(sets, words, ngrams, places)
    everyone = {f"{part}/{one.key}": one for part in sets for one in sets[part]}
    if frame_shift_ms:
        rate, given = 0, GivenFeatures(common_width(everyone.values()), frame_shift_ms)
    else:
        rate = common_rate({key: one.audio for key, one in everyone.items()})
    train, dev, test = (sets.get(part, ()) for part in SETS)
    return Corpus(name, train, dev, test, words, ngrams, rate, given=given)


def _inputs(folder: Path) -> tuple[bool, bool]:
    """Whether it has audio, and features. A folder with neither list may hold the recordings."""
    features = (folder / "feats.scp").exists()
    return (folder / "wav.scp").exists() or not features, features


def _load_transcribed(folder: Path, allow_commands: bool, features: bool) -> tuple[Utterance, ...]:
    utterances: tuple[Utterance, ...] = ()
    with survivable():
        utterances = load_utterances(folder, allow_commands=allow_commands, features=features)
        text = folder / "text"
        utterances = transcribed(utterances, read_table(text), f"{text}: no transcript for")
        if not any((folder / name).exists() for name in ("utt2spk", "spk2utt")):
            warn(f"{folder} has no utt2spk, so each utterance counts as a speaker")
        if unread := [name for name in _SCORING_FILES if (folder / name).exists()]:
            warn(f"{folder}: {some(unread)} is not read; words are scored against its text")
    return utterances


def transcribed(
    utterances: Sequence[Utterance], text: Collection[str], complaint: str, remedy: str = ADD_LINES
) -> tuple[Utterance, ...]:
    """Those that have a key in `text`. The others can be neither trained on nor scored."""
    faults = missing_keys([one.key for one in utterances], text, complaint, remedy)
    lose(faults, len(utterances))
    return tuple(one for one in utterances if one.key not in faults)


def _checked_words(
    sets: Sets, lexicon: Lexicon | None, model: NgramModel | None, places: tuple[str, str]
) -> Sets:
    """`places` names the lexicon and the model. Without a lexicon, the training text is one."""
    modelled = set(model.words if model else ())
    sets = {name: with_known_spaces(sets[name], lexicon or modelled) for name in sets}
    known: Collection[str]
    if lexicon:
        known, place = lexicon, places[0]
        sets = {**sets, "train": trainable(sets["train"], lexicon, place)}
    else:
        known = {word for one in sets["train"] for word in one.words or ()}
        place = "the training text"
    if model and known:
        compare_with_model(modelled, known, places[1], place)
    for name in sets.keys() - {"train"} if known else ():
        warn_of_unknown(sets[name], known, place, name)
    return sets


def _warn_of_unread(root: Path, read: Collection[Path | None]) -> None:
    """Name the sets, lexicons and language models in `root` that are not among those `read`."""
    entries = [path for path in sorted(root.iterdir()) if path not in read]
    if sets := [path.name for path in entries if is_data_directory(path)]:
        warn(f"{root}: {some(sets)} is not read; the sets are named {', '.join(SETS)}")
    if files := [path.name for path in entries if _WORD_FILE.fullmatch(path.name)]:
        warn(
            f"{root}: {some(files)} is not read; the lexicon is the first of "
            f"{', '.join(_LEXICONS)}, and the language model the first of {', '.join(_MODELS)}"
        )


def _is_an4(root: Path) -> bool:
    return (root / "etc/an4_train.fileids").exists()


def _load_an4_set(root: Path, name: str) -> tuple[Utterance, ...]:
    """Sphinx's layout: a list of GROUP/SPEAKER/KEY, and transcripts that end in (KEY)."""
    transcription = root / f"etc/an4_{name}.transcription"
    words = {}
    for line in read_lines(transcription):
        *spoken, key = spoken_words(line) or ("",)
        words[key.strip("()")] = tuple(spoken)
    stems = {Path(line).name: line for line in read_lines(root / f"etc/an4_{name}.fileids")}
    utterances = []
    for key, stem in sorted(stems.items()):
        files = [root / "wav" / f"{stem}.{extension}" for extension in ("wav", "sph", "flac")]
        audio = FileAudio(str(next((file for file in files if file.exists()), files[0])))
        utterances.append(Utterance(key, Path(stem).parent.name, words.get(key), audio))
    return transcribed(utterances, words, f"{transcription}: no transcript for")
