"""A corpus: its sets of utterances, its lexicon and its language model."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, NamedTuple

from jaxnorm.corpus.coverage import (
    compare_with_model,
    speller,
    trainable,
    warn_of_unknown,
    with_known_spellings,
    without_ignored,
)
from jaxnorm.corpus.subsets import SETS, chosen_subsets, find_subsets
from jaxnorm.corpus.utterances import (
    Utterance,
    common_rate,
    common_width,
    load_utterances,
    with_text_beside,
)
from jaxnorm.errors import InputError, quoted, some, warn
from jaxnorm.io.constant_columns import Ranges
from jaxnorm.io.files.problems import lose, problem, survivable
from jaxnorm.io.files.streams import PathLike
from jaxnorm.io.files.text import as_typed, read_lines, read_table
from jaxnorm.io.formats.audio import FileAudio
from jaxnorm.io.language.arpa import NgramModel, read_ngrams
from jaxnorm.io.language.lexicon import Lexicon, read_lexicon
from jaxnorm.io.language.tags import spoken_words
from jaxnorm.io.tables.directories import ADD_LINES, is_data_directory, missing_keys, require_keys
from jaxnorm.io.tables.given_features import GivenFeatures, stated_frame_shift
from jaxnorm.io.tables.librispeech import is_librispeech, lacking_transcripts

Sets = Mapping[str, tuple[Utterance, ...]]

UTT2CONDITION, NOISE_FOLDER = "utt2condition", "noises"

_USUAL_SHIFT_MS = 10.0
_LEXICONS, _MODELS = ("lexicon.txt", "lexicon.txt.gz", "lexiconp.txt"), ("lm.arpa", "lm.arpa.gz")
# As OpenSLR names LibriSpeech's. Of its pruned models, the smaller comes first.
_OPENSLR_LEXICONS = ("librispeech-lexicon.txt",)
_OPENSLR_MODELS = tuple(
    f"3-gram.pruned.{threshold}.arpa{gz}" for threshold in ("3e-7", "1e-7") for gz in ("", ".gz")
)
_WORD_FILE = re.compile(
    r"(librispeech-)?lexicon.*|dict(ionary)?(\.txt)?|lang|lm\..*|.*\.(dict?|lex|arpa|lm|fst)(\.\w+)?",
    re.IGNORECASE,
)
_SCORING_FILES = ("stm", "glm")
_MANY_WORDS = 1000


@dataclass(frozen=True)
class Corpus:
    """It holds audio at `sample_rate`, or else `given` features, and then the rate is 0.

    `noises` are the files of its folder of recorded noises, by their names without extension.
    """

    name: str
    train: tuple[Utterance, ...]
    dev: tuple[Utterance, ...]
    test: tuple[Utterance, ...]
    lexicon: Lexicon | None
    language_model: NgramModel | None
    sample_rate: int
    synthetic: bool = False
    given: GivenFeatures | None = None
    noises: Mapping[str, Path] = field(default_factory=dict)

    @property
    def sets(self) -> Sets:
        return {"train": self.train, "dev": self.dev, "test": self.test}

    @property
    def has_many_words(self) -> bool:
        """Whether its language model is far too large for an exact search."""
        return self.language_model is not None and len(self.language_model.words) > _MANY_WORDS


class Reading(NamedTuple):
    """What a recipe says of its corpus: which `input` to use, and the shift of its frames.

    Systems that spell their own words have no use for a `vocabulary`, and so lack no word.
    """

    input: Literal["audio", "features"] | None = None
    frame_shift_ms: float | None = None
    vocabulary: bool = True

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
    return _is_an4(path) or (path / "train").is_dir() or _has_both_sets(_set_folders(path))


def load_corpus(
    path: PathLike, *, allow_commands: bool = False, reading: Reading | None = None
) -> Corpus:
    """An AN4 checkout, or data directories train/, test/ and optionally dev/.

    LibriSpeech's subsets may stand for the directories, and lexicon.txt and lm.arpa may lie beside
    them. Each set is sorted by key.
    """
    root, reading, shift = Path(path), reading or Reading(), None
    if _is_an4(root):
        reading.uses_features({str(root): (True, False)}, ("audio", "features"))
        sets = {name: _load_an4_set(root, name) for name in ("train", "test")}
    elif _has_both_sets(of_set := _set_folders(root)):
        folders = [folder for several in of_set.values() for folder in several]
        has = {str(folder): _inputs(folder) for folder in folders}
        features = reading.uses_features(has, ("wav.scp", "feats.scp"))
        if any(folder.name not in SETS for folder in folders):
            _say_what_is_taken(root, of_set)
        sets = {name: _load_set(of_set[name], allow_commands, features) for name in of_set}
        if features:
            stated = [stated_frame_shift(one, allow_commands=allow_commands) for one in folders]
            pairs = zip(folders, stated, strict=True)
            shift = reading.frame_shift({str(folder): ms for folder, ms in pairs if ms})
        _warn_of_unread(root, [*folders, *word_files(root)])
    elif subsets := [path.name for name in SETS for path in find_subsets(root, name)]:
        raise InputError(
            f"{root}: not a corpus, as it has only {some(subsets)}; unpack or link LibriSpeech's "
            "subsets there, with one named train-* and one named test-* or dev-*"
        )
    else:
        raise InputError(
            f"{root}: {'not a corpus' if root.exists() else 'no such folder'}; expected an AN4 "
            "checkout, a folder with the Kaldi data directories train/ and test/, or one with "
            "LibriSpeech's subsets, such as train-clean-100/ and test-clean/"
        )
    lexicon, model = word_files(root)
    corpus = assemble(
        root.resolve().name,
        sets,
        lexicon=lexicon,
        model=model,
        frame_shift_ms=shift,
        vocabulary=reading.vocabulary,
    )
    return replace(corpus, noises={path.stem: path for path in _noise_files(root)})


def _noise_files(root: Path) -> list[Path]:
    notes = ".txt", ".md"
    return [path for path in sorted((root / NOISE_FOLDER).glob("*")) if path.suffix not in notes]


def word_files(root: Path) -> tuple[Path | None, Path | None]:
    """A corpus's lexicon and language model, as far as it has them."""

    def first(names: Sequence[str], folders: Sequence[Path] = (root,)) -> Path | None:
        paths = (folder / name for folder in folders for name in names)
        return next((path for path in paths if path.exists()), None)

    if _is_an4(root):
        return first(["etc/an4.dic"]), first(["etc/an4.lm"])
    # OpenSLR's archives unpack into LibriSpeech/, which leaves its other downloads beside that.
    near = (root, root.absolute().parent) if root.absolute().name == "LibriSpeech" else (root,)
    lexicon = first(_LEXICONS) or first(_OPENSLR_LEXICONS, near)
    return lexicon, first(_MODELS) or first(_OPENSLR_MODELS, near)


def assemble(
    name: str,
    sets: Sets,
    *,
    lexicon: Path | Lexicon | None,
    model: Path | None,
    frame_shift_ms: float | None,
    vocabulary: bool = True,
) -> Corpus:
    """The corpus, checked. It is of features if they have a frame shift, and else of audio."""
    words = ngrams = given = None
    if not vocabulary:
        lexicon = model = None
    sets = {part: without_ignored(sets[part], f"left out of {part}") for part in sets}
    with survivable():
        ngrams = read_ngrams(model) if model else None
    with survivable():
        words = read_lexicon(lexicon) if isinstance(lexicon, Path) else lexicon
    if words and ngrams:
        ngrams = _respelled(ngrams, words)
    if vocabulary and (words or lexicon is None):
        places = str(lexicon) if isinstance(lexicon, Path) else "the lexicon", str(model)
        sets = _checked_words(sets, words, ngrams, places)
    everyone = {f"{part}/{one.key}": one for part in sets for one in sets[part]}
    if frame_shift_ms:
        dims = common_width(everyone.values())
        rate, given = 0, GivenFeatures(dims, frame_shift_ms, _unused(sets["train"], dims))
    else:
        rate = common_rate({key: one.audio for key, one in everyone.items()})
    train, dev, test = (sets.get(part, ()) for part in SETS)
    return Corpus(name, train, dev, test, words, ngrams, rate, given=given)


def _unused(train: Sequence[Utterance], dims: int) -> tuple[int, ...]:
    ranges = Ranges()
    for one in train:
        with suppress(InputError):  # `common_width` has named it
            if (x := one.features.read()).shape[1] == dims:
                ranges.add(x)
    if len(ranges.constant) == dims:
        problem("the training features are the same in every frame; check how they were made")
    elif ranges.constant:
        warn(f"in the training features, {ranges.complaint}; the models leave that out")
    return ranges.constant


def _set_folders(root: Path) -> dict[str, list[Path]]:
    """For each set that is there, the folder of its name, or else LibriSpeech's subsets."""
    found = {
        name: [root / name] if (root / name).is_dir() else chosen_subsets(root, name)
        for name in SETS
    }
    if not found["test"] and not (root / "dev").is_dir():  # Mini LibriSpeech has no test-*
        found["dev"], found["test"] = [], found["dev"]
    return {name: folders for name, folders in found.items() if folders}


def _has_both_sets(of_set: Collection[str]) -> bool:
    return "train" in of_set and "test" in of_set


def _say_what_is_taken(root: Path, of_set: Mapping[str, Sequence[Path]]) -> None:
    taken = [f"{' + '.join(path.name for path in of_set[name])} as {name}" for name in of_set]
    words = dict(zip(("lexicon", "language model"), word_files(root), strict=True))
    taken += [f"{path} as the {what}" for what, path in words.items() if path]
    warn(f"{root}: taking {', '.join(taken)}")
    if lacking := [what for what, path in words.items() if not path]:
        warn(
            f"{root} has no {' and no '.join(lacking)}; put {_OPENSLR_LEXICONS[0]} and "
            f"{_OPENSLR_MODELS[0]}.gz there, from https://www.openslr.org/11"
        )


def _inputs(folder: Path) -> tuple[bool, bool]:
    """Whether it has audio, and features. A folder with neither list may hold the recordings."""
    features = (folder / "feats.scp").exists()
    return (folder / "wav.scp").exists() or not features, features


def _load_set(
    folders: Sequence[Path], allow_commands: bool, features: bool
) -> tuple[Utterance, ...]:
    found: dict[str, tuple[Utterance, Path]] = {}
    for folder in folders:
        utterances = _load_transcribed(folder, allow_commands, features)
        if twice := [one.key for one in utterances if one.key in found]:
            keys, first = some(map(quoted, twice)), found[twice[0]][1]
            problem(f"{folder}: duplicate key {keys}, first in {first}; move one away")
        found |= {one.key: (one, folder) for one in utterances}
    return tuple(found[key][0] for key in sorted(found))


def _load_transcribed(folder: Path, allow_commands: bool, features: bool) -> tuple[Utterance, ...]:
    utterances: tuple[Utterance, ...] = ()
    with survivable():
        utterances = load_utterances(folder, allow_commands=allow_commands, features=features)
        if is_librispeech(folder):
            return _with_transcripts(utterances)
        text = folder / "text"
        beside = [] if text.exists() else with_text_beside(utterances)
        if written := {one.key for one in beside if one.words is not None}:
            complaint = f"{folder}: no .lab or .txt file for"
            utterances = transcribed(beside, written, complaint, "put one beside each recording")
        else:
            utterances = transcribed(utterances, read_table(text), f"{text}: no transcript for")
        if not any((folder / name).exists() for name in ("utt2spk", "spk2utt")):
            warn(f"{folder} has no utt2spk, so each utterance counts as a speaker")
        if unread := [name for name in _SCORING_FILES if (folder / name).exists()]:
            warn(f"{folder}: {some(unread)} is not read; words are scored against its text")
        if (folder / UTT2CONDITION).exists():
            utterances = _with_conditions(utterances, folder / UTT2CONDITION)
    return utterances


def _with_conditions(utterances: Sequence[Utterance], path: Path) -> tuple[Utterance, ...]:
    conditions = {key: " ".join(row.value.split()) for key, row in read_table(path).items()}
    named = [key for key, condition in conditions.items() if condition]
    require_keys([one.key for one in utterances], set(named), f"{path}: no condition for")
    return tuple(replace(one, condition=conditions[one.key]) for one in utterances)


def _with_transcripts(utterances: Sequence[Utterance]) -> tuple[Utterance, ...]:
    """`transcribed` for a LibriSpeech folder, in which each chapter has a text of its own."""
    sources = {one.key: one.source for one in utterances if one.words is None}
    files = {
        key: Path(audio.name) for key, audio in sources.items() if isinstance(audio, FileAudio)
    }
    lose(lacking_transcripts(files), len(utterances))
    return tuple(one for one in utterances if one.words is not None)


def transcribed(
    utterances: Sequence[Utterance], text: Collection[str], complaint: str, remedy: str = ADD_LINES
) -> tuple[Utterance, ...]:
    """Those that have a key in `text`. The others can be neither trained on nor scored."""
    faults = missing_keys([one.key for one in utterances], text, complaint, remedy)
    lose(faults, len(utterances))
    return tuple(one for one in utterances if one.key not in faults)


def _respelled(model: NgramModel, lexicon: Lexicon) -> NgramModel:
    """With the lexicon's apostrophes and hyphens, unless the model has that spelling too."""
    taken, words = set(model.words), []
    for word, spelled in zip(model.words, map(speller(lexicon), model.words), strict=True):
        words.append(word if spelled in taken else spelled)
        taken.add(spelled)
    return replace(model, words=tuple(words))


def _checked_words(
    sets: Sets, lexicon: Lexicon | None, model: NgramModel | None, places: tuple[str, str]
) -> Sets:
    """`places` names the lexicon and the model. Without a lexicon, the training text is one."""
    modelled = set(model.words if model else ())
    spoken = {word for one in sets["train"] for word in one.words or ()}
    # Without a lexicon or a model, the spelling that sorts first stands for the others.
    firsts = {as_typed(w): w for w in sorted(spoken, reverse=True) if len(w.split()) == 1}
    spellings = lexicon or modelled or set(firsts.values())
    sets = {name: with_known_spellings(sets[name], spellings) for name in sets}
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
    subsets = [path for name in SETS for path in find_subsets(root, name)]
    if others := [path.name for path in subsets if path not in read]:
        warn(
            f"{root}: {some(others)} is not read; to choose a subset, link train, dev or test to it"
        )
    if files := [path.name for path in entries if _WORD_FILE.fullmatch(path.name)]:
        warn(
            f"{root}: {some(files)} is not read; the lexicon is the first of "
            f"{', '.join(_LEXICONS + _OPENSLR_LEXICONS)}, and the language model the first of "
            f"{', '.join(_MODELS + _OPENSLR_MODELS)}"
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
