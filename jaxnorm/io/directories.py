"""The tables of a Kaldi data directory, and the files of a plain folder."""

import math
import re
import shutil
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from urllib.parse import unquote

from jaxnorm.errors import InputError, quoted, shortened, some, suggest
from jaxnorm.io.audio import FileAudio, is_audio
from jaxnorm.io.formats import parse_specifier
from jaxnorm.io.problems import problem, survivable
from jaxnorm.io.streams import (
    PathLike,
    check_command,
    exists,
    head_of,
    is_command,
    locate,
    open_input,
    shown,
)
from jaxnorm.io.text import Row, read_table

# What carries over to a data directory with new features.
TABLES = {"wav.scp", "segments", "text", "utt2dur", "reco2dur", "reco2file_and_channel", "vad.scp"}
TABLES |= {"spk2gender", "utt2gender", "utt2lang", "utt2uniq", "spk2warp", "utt2warp"}
TABLES |= {"stm", "glm", "frame_shift"}
_AUDIO_SUFFIXES = (".wav", ".flac", ".sph")


def is_data_directory(path: Path) -> bool:
    return (path / "wav.scp").exists() or (path / "feats.scp").exists()


def read_utt2spk(path: PathLike) -> dict[str, str]:
    """A Kaldi table of `UTTERANCE SPEAKER` lines.

    Args:
        path: the file, in any Unicode encoding, gzipped or not.

    Returns:
        Each utterance's speaker, in the order of the file, as `speakers=` takes them.

    Examples:
        >>> from pathlib import Path
        >>> from jaxnorm import read_utt2spk
        >>> _ = Path("utt2spk").write_text("a1 ann\\nb1 bob\\n")
        >>> read_utt2spk("utt2spk")
        {'a1': 'ann', 'b1': 'bob'}
    """
    speakers = {}
    for key, row in read_table(path).items():
        if len(row.value.split()) == 1:
            speakers[key] = row.value
        else:
            problem(f"{row.where}: expected UTTERANCE SPEAKER, found {_start(key, row)}")
    return speakers


def find_speakers(
    keys: Collection[str], folder: Path | None, utt2spk: PathLike | None
) -> dict[str, str] | None:
    """Each key's speaker from `utt2spk`, or else from the tables in `folder`, if it has any."""
    table: PathLike
    if utt2spk is not None:
        speakers = read_utt2spk(table := parse_specifier(utt2spk).name)
    elif folder and (folder / "utt2spk").exists():
        speakers = read_utt2spk(table := folder / "utt2spk")
    elif folder and (folder / "spk2utt").exists():
        speakers = read_spk2utt(table := folder / "spk2utt")
    else:
        return None
    require_keys(keys, speakers, f"{shown(table)}: no speaker for")
    return {key: speakers.get(key, key) for key in keys}


def require_keys(
    keys: Collection[str],
    known: Collection[str],
    complaint: str,
    remedy: str = "add a line for each",
) -> None:
    if missing := [key for key in keys if key not in known]:
        hint = suggest(missing[0], sorted(set(known).difference(keys))[:2000])
        problem(f"{complaint} {some(map(quoted, missing))}; {remedy}{hint}")


def read_recordings(
    table: dict[str, Row], listing: PathLike, *, allow_commands: bool
) -> dict[str, FileAudio]:
    """The audio of a wav.scp."""

    @lru_cache(maxsize=2)  # the segments of a recording follow each other
    def output(command: str) -> bytes:
        with open_input(command, allow_commands=allow_commands) as stream:
            return stream.read()

    recordings = {}
    for key, row in table.items():
        with survivable():
            if not row.value:
                raise InputError(f"{row.where}: expected KEY FILE, found {_start(key, row)}")
            if is_command(row.value):
                check_command(row.value, allow_commands, row.where)
                recordings[key] = FileAudio(row.value, fetch=output)
            elif exists(path := locate(row.value, listing)):
                recordings[key] = FileAudio(str(path))
            else:
                raise InputError(
                    f"{row.where}: the audio of {quoted(key)} is missing: "
                    f"no file {shortened(str(path))}"
                )
    return recordings


def read_directory_audio(folder: Path, *, allow_commands: bool) -> dict[str, FileAudio]:
    """Each utterance of a data directory, cut from its recording if there are segments."""
    table = read_table(folder / "wav.scp")
    recordings = read_recordings(table, folder / "wav.scp", allow_commands=allow_commands)
    if not (folder / "segments").exists():
        return recordings
    utterances = {}
    for key, row in read_table(folder / "segments").items():
        with survivable():
            name, start, end, channel = _parse_segment(key, row)
            if name not in table:
                hint = suggest(name, table)
                raise InputError(f"{row.where}: recording {quoted(name)} is not in wav.scp{hint}")
            if whole := recordings.get(name):
                utterances[key] = FileAudio(whole.name, start, end, channel, whole.fetch)
    return utterances


def write_table(path: Path, table: Mapping[str, object]) -> None:
    """Sorted, as Kaldi needs."""
    lines = (f"{key} {table[key]}".rstrip() + "\n" for key in sorted(table))
    path.write_bytes("".join(lines).encode(errors="surrogateescape"))


def copy_tables(source: Path, target: Path) -> None:
    """Copy what does not depend on the features: cleaned, sorted, and with paths that hold."""
    for path in sorted(source.iterdir()):
        if path.name in ("stm", "glm"):
            shutil.copyfile(path, target / path.name)
        elif path.name in TABLES:
            table = {key: row.value for key, row in read_table(path).items()}
            for key, value in table.items():
                if path.name != "wav.scp":
                    table[key] = " ".join(value.split())
                elif value and not is_command(value) and exists(found := locate(value, path)):
                    table[key] = str(found.absolute())
            write_table(target / path.name, table)


def list_audio(folder: Path) -> dict[str, FileAudio]:
    """By content, or by extension so that a damaged file is reported rather than left out."""
    files = list_files(
        folder, lambda path: path.suffix.lower() in _AUDIO_SUFFIXES or is_audio(head_of(path))
    )
    return {key: FileAudio(str(path)) for key, path in files.items()}


def list_files(folder: Path, wanted: Callable[[Path], bool]) -> dict[str, Path]:
    """The wanted files at any depth, keyed by name less extension, with "_" for spaces.

    If names repeat, every key starts with its subfolders, joined by "-".
    """
    paths = [path for path in _walk(folder, set()) if wanted(path)]
    nested = max(Counter(_stem(path) for path in paths).values(), default=1) > 1
    files: dict[str, Path] = {}
    for path in paths:
        parents = path.relative_to(folder).parts[:-1] if nested else ()
        key = "_".join("-".join([*parents, _stem(path)]).split())
        if files.setdefault(key, path) != path:
            problem(
                f"{files[key]} and {path} would share the key {quoted(key)}; move or rename one"
            )
    return dict(sorted(files.items()))


def file_key(path: Path) -> str:
    return "_".join(_stem(path).split())


def file_name(key: str) -> str:
    """The key with %XX for what has a meaning in a path, so that `../x` stays one name."""
    unsafe = r'^\.|[\x00-\x20\x7f%/\\<>:"|?*]'
    return re.sub(unsafe, lambda found: f"%{ord(found[0]):02X}", key)


def _stem(path: Path) -> str:
    return unquote(Path(path.name.removesuffix(".gz")).stem)


def _walk(folder: Path, visited: set[Path]) -> Iterable[Path]:
    visited.add(folder.resolve())  # links may form a loop
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith("."):
            continue
        if entry.is_file():
            yield entry
        elif entry.is_dir() and entry.resolve() not in visited:
            yield from _walk(entry, visited)


def read_spk2utt(path: Path) -> dict[str, str]:
    speakers: dict[str, str] = {}
    for speaker, row in read_table(path).items():
        for key in row.value.split():
            if speakers.setdefault(key, speaker) != speaker:
                problem(f"{row.where}: {quoted(key)} already belongs to {quoted(speakers[key])}")
    return speakers


def _parse_segment(key: str, row: Row) -> tuple[str, float, float | None, int | None]:
    try:
        name, first, last, *rest = row.value.split()
        start, end = float(first), float(last)
        channel = int(" ".join(rest)) if rest else None
    except ValueError:
        raise InputError(
            f"{row.where}: expected UTTERANCE RECORDING START END [CHANNEL] with times such as "
            f"1.25, found {_start(key, row)}"
        ) from None
    if not (0 <= start < (math.inf if end == -1 else end) and end < math.inf) or (channel or 0) < 0:
        raise InputError(
            f"{row.where}: {quoted(key)} runs from {start:g} to {end:g}; START and CHANNEL cannot "
            "be negative, and END must be later than START, or -1 for the recording's end"
        )
    return name, start, None if end == -1 else end, channel


def _start(key: str, row: Row) -> str:
    return quoted(f"{key} {row.value}".strip())
