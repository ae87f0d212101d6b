"""Corpora as metadata: utterances point to their audio, which is read when it is needed."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jaxnorm.errors import InputError, quoted, some, suggest, warn
from jaxnorm.io.arpa import NgramModel, read_ngrams
from jaxnorm.io.audio import AudioSource, FileAudio, MemoryAudio
from jaxnorm.io.directories import (
    find_speakers,
    require_keys,
)
from jaxnorm.io.lexicon import Lexicon, is_noise, read_lexicon
from jaxnorm.io.problems import problem, survivable
from jaxnorm.io.reading import open_collection
from jaxnorm.io.streams import PathLike
from jaxnorm.io.text import numbered_lines, read_lines, read_table, read_text, split_words

__all__ = ["AudioSource", "Corpus", "MemoryAudio", "Utterance", "load_corpus", "load_utterances"]

_MARKERS = ("<s>", "</s>")


@dataclass(frozen=True)
class Utterance:
    key: str
    speaker: str
    words: tuple[str, ...] | None
    audio: AudioSource


@dataclass(frozen=True)
class Corpus:
    name: str
    train: tuple[Utterance, ...]
    dev: tuple[Utterance, ...]
    test: tuple[Utterance, ...]
    lexicon: Lexicon | None
    language_model: NgramModel | None
    sample_rate: int
    synthetic: bool = False


def is_corpus(path: Path) -> bool:
    return _is_an4(path) or (path / "train").is_dir()


def load_corpus(path: PathLike, *, allow_commands: bool = False) -> Corpus:
    """An AN4 checkout, or data directories train/, test/ and optionally dev/.

    lexicon.txt and lm.arpa may lie beside the directories. Each set is sorted by key.
    """
    root = Path(path)
    if _is_an4(root):
        sets = {name: _load_an4_set(root, name) for name in ("train", "test")}
        lexicon_path, model_path = root / "etc/an4.dic", root / "etc/an4.lm"
    elif (root / "train").is_dir() and (root / "test").is_dir():
        names = [name for name in ("train", "dev", "test") if (root / name).is_dir()]
        sets = {name: _load_transcribed(root / name, allow_commands) for name in names}
        lexicon_path, model_path = root / "lexicon.txt", root / "lm.arpa"
        model_path = model_path if model_path.exists() else root / "lm.arpa.gz"
    else:
        raise InputError(
            f"{root}: {'not a corpus' if root.exists() else 'no such folder'}; expected an AN4 "
            "checkout, or a folder with the Kaldi data directories train/ and test/"
        )
    lexicon = model = None
    with survivable():
        model = read_ngrams(model_path) if model_path.exists() else None
    if lexicon_path.exists():
        with survivable():
            lexicon = read_lexicon(lexicon_path)
            sets = {name: _check_words(sets[name], lexicon, lexicon_path, name) for name in sets}
    rate = common_rate({f"{name}/{one.key}": one.audio for name in sets for one in sets[name]})
    dev = sets.get("dev", ())
    return Corpus(root.resolve().name, sets["train"], dev, sets["test"], lexicon, model, rate)


def load_utterances(
    path: PathLike, *, utt2spk: PathLike | None = None, allow_commands: bool = False
) -> tuple[Utterance, ...]:
    """A data directory, a folder of audio, a wav.scp or one audio file, sorted by key.

    Without a table of speakers, each utterance is its own speaker.
    """
    with open_collection(path, prefer_audio=True, allow_commands=allow_commands) as collection:
        audio, folder = collection.audio, collection.folder
    if not audio:
        raise InputError(f"{path}: no usable audio; expected a wav.scp, or WAV, FLAC or SPHERE")
    speakers = find_speakers(audio, folder, utt2spk) or {}
    text = read_table(folder / "text") if folder and (folder / "text").is_file() else {}
    words = {key: spoken_words(split_words(row.value)) for key, row in text.items()}
    return tuple(
        Utterance(key, speakers.get(key, key), words.get(key), audio[key]) for key in sorted(audio)
    )


def common_rate(audio: Mapping[str, AudioSource]) -> int:
    """The lowest sample rate, as only that bandwidth is in every recording.

    Of the commands, only the first is run to find out.
    """
    recordings: dict[str, str] = {}
    for key, source in audio.items():
        name = ("|" if source.fetch else source.name) if isinstance(source, FileAudio) else key
        recordings.setdefault(name, key)
    rates: dict[int, list[str]] = {}
    for key in recordings.values():
        with survivable():
            rate = audio[key].native_rate()
            rates.setdefault(rate, []).append(key)
    if not rates:
        raise InputError("none of the audio can be read")
    if len(rates) > 1:
        rate, keys = min(rates.items())
        warn(f"mixed sample rates: all audio is resampled to the {rate} Hz of {some(keys)}")
    return min(rates)


def by_speaker(utterances: Iterable[Utterance]) -> dict[str, list[Utterance]]:
    groups: dict[str, list[Utterance]] = {}
    for one in utterances:
        groups.setdefault(one.speaker, []).append(one)
    return groups


def spoken_words(words: Iterable[str]) -> tuple[str, ...]:
    return tuple(word for word in words if word not in _MARKERS)


def _load_transcribed(folder: Path, allow_commands: bool) -> tuple[Utterance, ...]:
    utterances: tuple[Utterance, ...] = ()
    with survivable():
        utterances = load_utterances(folder, allow_commands=allow_commands)
        keys = dict.fromkeys(item.key for item in utterances)
        text = read_table(folder / "text")
        require_keys(keys, text, f"{folder / 'text'}: no transcript for")
        if unheard := [key for key in text if key not in keys]:
            warn(f"{folder / 'text'}: no audio for {some(map(repr, unheard))}; left out")
        if not any((folder / name).exists() for name in ("utt2spk", "spk2utt")):
            warn(f"{folder} has no utt2spk, so each utterance counts as a speaker")
    return utterances


def _check_words(
    utterances: Sequence[Utterance], lexicon: Lexicon, path: Path, name: str
) -> tuple[Utterance, ...]:
    """Training words need a pronunciation, if only that of <unk>. Other sets are only scored.

    Noises need none, as each can be a phone of its own.
    """
    missing = {word: item.key for item in utterances for word in item.words or ()}
    missing = {w: key for w, key in missing.items() if w not in lexicon and not is_noise(w)}
    if not missing:
        return tuple(utterances)
    listed = some(f"{quoted(word)} (in {key})" for word, key in missing.items())
    complaint, hint = f"{path} lacks {name} words: {listed}", suggest(next(iter(missing)), lexicon)
    unknown = next((word for word in lexicon if word.lower() == "<unk>"), None)
    if name != "train":
        warn(f"{complaint}, which will count as errors{hint}")
    elif unknown is None:
        problem(f"{complaint}{hint}\nAdd them to the lexicon, or add <unk> to stand for them.")
    else:
        warn(f"{complaint}, which are trained as {unknown}{hint}")
        return tuple(
            replace(item, words=tuple(unknown if w in missing else w for w in item.words or ()))
            for item in utterances
        )
    return tuple(utterances)


def _is_an4(root: Path) -> bool:
    return (root / "etc/an4_train.fileids").exists()


def _load_an4_set(root: Path, name: str) -> tuple[Utterance, ...]:
    """Sphinx's layout: a list of GROUP/SPEAKER/KEY, and transcripts that end in (KEY)."""
    transcription = root / f"etc/an4_{name}.transcription"
    words = {}
    for _, line in numbered_lines(read_text(transcription)):
        *spoken, key = split_words(line)
        words[key.strip("()")] = spoken_words(spoken)
    stems = {Path(line).name: line for line in read_lines(root / f"etc/an4_{name}.fileids")}
    require_keys(stems, words, f"{transcription}: no transcript for")
    utterances = []
    for key, stem in sorted(stems.items()):
        files = [root / "wav" / f"{stem}.{extension}" for extension in ("wav", "sph", "flac")]
        audio = FileAudio(str(next((file for file in files if file.exists()), files[0])))
        utterances.append(Utterance(key, Path(stem).parent.name, words.get(key), audio))
    return tuple(utterances)
