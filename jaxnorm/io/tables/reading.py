"""Open any input as a collection of keyed matrices or recordings, read one key at a time."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np

from jaxnorm.errors import InputError, quoted, warn
from jaxnorm.io.files.limits import MAX_DIMS
from jaxnorm.io.files.problems import problem, remark, survivable
from jaxnorm.io.files.streams import (
    PathLike,
    display_name,
    exists,
    head_of,
    is_command,
    names_a_program,
    open_input,
)
from jaxnorm.io.files.text import Row, numbered_lines, parse_table, read_stream, read_table
from jaxnorm.io.formats.audio import FileAudio
from jaxnorm.io.formats.detection import Format, as_plain_text, identify, parse_specifier
from jaxnorm.io.formats.htk import HtkHeader, is_htk
from jaxnorm.io.formats.kaldi import KaldiReader
from jaxnorm.io.formats.kaldi_posteriors import Posteriors
from jaxnorm.io.formats.npy import index_npz
from jaxnorm.io.tables.archives import (
    SINGLE,
    Files,
    Loader,
    checked_format,
    index_archive,
    read_at,
    read_single,
)
from jaxnorm.io.tables.directories import is_data_directory, warn_of_settings
from jaxnorm.io.tables.folders import file_key, list_audio, list_files
from jaxnorm.io.tables.librispeech import (
    is_librispeech,
    lacking_transcripts,
    read_chapters,
    transcript_file,
)
from jaxnorm.io.tables.recordings import Recordings, archived_waves, find_recording

# The name of the group that all utterances form, and of a table's entry that serves them all.
EVERYONE = ""
# What an archive calls that entry.
GLOBAL = "global"

_FEATURE_SUFFIXES = (".npy", ".npz", ".ark", ".htk", ".mfc", ".plp", ".fbk")


@dataclass
class Collection:
    """The keys of an input in their stored order, each with either a loader or audio.

    `htk` gains a key's header when the key is read, and `plain_htk` stands in for other keys.
    `paths` are the files that this reads. `text` is that of a LibriSpeech folder.
    """

    name: str
    format: Format
    htk: dict[str, HtkHeader]
    paths: set[Path]
    folder: Path | None = None
    plain_htk: HtkHeader = field(default_factory=HtkHeader)
    loaders: dict[str, Loader] = field(default_factory=dict)
    audio: dict[str, FileAudio] = field(default_factory=dict)
    text: dict[str, Row] = field(default_factory=dict)

    @property
    def keys(self) -> list[str]:
        return list(self.audio or self.loaders)

    def where(self, key: str) -> str:
        """What a message calls the key's entry."""
        return f"{self.name}, key {quoted(key)}"

    def add(self, entries: Iterable[tuple[str, Loader]]) -> None:
        with survivable():
            for key, loader in entries:
                if self.loaders.setdefault(key, loader) is not loader:
                    problem(f"{self.name}: duplicate key {quoted(key)}; remove or rename one")

    def matrix(self, key: str) -> np.ndarray:
        """The key's matrix, as float64 if it is stored so and else as float32."""
        array, where = self.loaders[key](), self.where(key)
        if isinstance(array, Posteriors):
            raise InputError(
                f"{where}: expected [frames, dims], found posteriors; "
                "those go to --posteriors, or read_posteriors in Python"
            )
        if array.ndim != 2 and array.size:
            what = "whole numbers, such as an alignment" if array.dtype.kind == "i" else "a vector"
            raise InputError(f"{where}: expected [frames, dims], found {what}")
        if array.ndim == 2 and array.shape[1] > MAX_DIMS:
            raise InputError(f"{where}: over the limit of {MAX_DIMS} dimensions")
        double = array.dtype.kind == "f" and array.dtype.itemsize >= 8
        with np.errstate(all="ignore"):
            array = array.astype(np.float64 if double else np.float32, copy=False)
        return array if array.ndim == 2 else array.reshape(0, 0)

    def finite_matrix(self, key: str, dtype: np.dtype | None = None) -> np.ndarray:
        with np.errstate(over="ignore"):
            matrix = np.asarray(self.matrix(key), dtype)
        if not np.isfinite(matrix).all():
            frame, dim = np.argwhere(~np.isfinite(matrix))[0]
            raise InputError(
                f"{self.where(key)}: frame {frame}, dimension {dim} is {matrix[frame, dim]}; "
                "repair or remove it"
            )
        return matrix


@contextmanager
def open_collection(
    source: PathLike, *, prefer_audio: bool = False, allow_commands: bool = False
) -> Iterator[Collection]:
    """Index a path or Kaldi specifier. A data directory gives its features, if it has any."""
    name, files = parse_specifier(source).name, Files(allow_commands=allow_commands)
    collection = Collection(display_name(name), Format.FOLDER, files.htk, files.paths)
    with ExitStack() as stack:
        stack.callback(files.close)
        on_disk = name != "-" and not is_command(name) and exists(name)
        if on_disk and Path(name).is_dir():
            _add_folder(collection, Path(name), files, stack, prefer_audio)
        elif not on_disk and _is_in_archive(name):
            collection.format = Format.MATRIX
            _add_list(collection, {"input": Row(str(name), str(name))}, ".", files)
        else:
            stream = stack.enter_context(open_input(name, allow_commands=allow_commands))
            collection.format = _add_file(collection, stream, name, files)
        collection.paths.update([Path(name)] if on_disk else [])
        collection.paths.update(Path(one.name) for one in collection.audio.values())
        yield collection


@contextmanager
def open_matrices(source: PathLike, *, allow_commands: bool = False) -> Iterator[Collection]:
    with open_collection(source, allow_commands=allow_commands) as collection:
        if collection.audio:
            raise InputError(
                f"{collection.name} holds audio, not matrices; extract them with 'jaxnorm features'"
            )
        yield collection


def read_features(source: PathLike, *, allow_commands: bool = False) -> dict[str, np.ndarray]:
    """Every `[frames, dims]` matrix of a file, folder, data directory or Kaldi specifier.

    The format is recognized by content. A file with one matrix gives one key: its name less the
    extension.

    Args:
        source: a Kaldi archive, scp list or matrix, HTK features, .npy, .npz, or a folder.
        allow_commands: whether to run shell commands in specifiers and scp lists.

    Returns:
        The matrices by key, in the stored order: float64 if stored so, and else float32.

    Examples:
        >>> from pathlib import Path
        >>> from jaxnorm import read_features
        >>> _ = Path("feats.txt").write_text("a1 [ 1 2 \\n 3 4 ]")
        >>> print(read_features("feats.txt")["a1"])
        [[1. 2.]
         [3. 4.]]
    """
    with open_matrices(source, allow_commands=allow_commands) as collection:
        return {key: collection.matrix(key) for key in collection.keys}


def read_by_owner(
    source: PathLike, *, allow_commands: bool = False
) -> tuple[dict[str, np.ndarray], set[Path]]:
    """Transforms or statistics by speaker or utterance, and the files that they came from.

    One matrix, bare or under the key `GLOBAL`, gives the key `EVERYONE`.
    """
    with open_matrices(source, allow_commands=allow_commands) as table:
        bare = table.format in SINGLE or table.keys == [GLOBAL]
        return {EVERYONE if bare else k: table.finite_matrix(k) for k in table.keys}, table.paths


def place_of(source: PathLike, owner: str) -> str:
    """What a message calls an entry of `read_by_owner`."""
    return f"{source}, key {quoted(owner)}" if owner else str(source)


def _is_in_archive(name: PathLike) -> bool:
    """Whether it is ARCHIVE:OFFSET, as in a line of an scp list."""
    path, offset = find_recording(str(name), ".")
    return offset is not None and exists(path)


def _add_file(collection: Collection, stream: IO[bytes], source: PathLike, files: Files) -> Format:
    name = display_name(source)
    found = checked_format(stream, name)
    key = "input" if source == "-" or is_command(source) else file_key(Path(source))
    if found is Format.ARK:
        reader = KaldiReader(as_plain_text(stream, name), name)
        collection.add((k, partial(read_at, reader, k, at)) for k, at in index_archive(reader))
    elif found is Format.WAVES:
        with survivable():
            for key, wave in archived_waves(stream, name):
                if collection.audio.setdefault(key, wave) is not wave:
                    problem(f"{name}: duplicate key {quoted(key)}; remove or rename one")
    elif found is Format.NPZ:
        collection.add(index_npz(stream, name))
    elif found in SINGLE:
        matrix, header = read_single(stream, name)
        collection.add([(key, matrix.copy)])
        collection.htk.update({key: header} if header else {})
    elif found is Format.AUDIO:
        piped = None if Path(name).is_file() else stream.read()
        collection.audio[key] = FileAudio(name, fetch=(lambda: piped) if piped else None)
    elif found is Format.TEXT:
        text = read_stream(stream, name)
        if re.fullmatch(r"[-+0-9.eE,;\s]*[0-9][-+.eE,;\s]*", text[:200]):
            raise InputError(
                f"{name} is a table of bare numbers; save it as .npy, or as a Kaldi matrix: "
                "between [ and ], with spaces between the values"
            )
        values = [line.split(None, 1)[-1] for _, line in islice(numbered_lines(text), 1000)]
        if (
            values
            and all(map(is_command, values))
            and 2 * sum(map(names_a_program, values)) < len(values)
        ):
            raise InputError(
                f"{name}: its lines end in a bar, but are no commands; it looks like a lexicon or "
                "a text of letters, where audio or features were expected"
            )
        _add_list(collection, parse_table(text, name), source, files)
        return Format.SCP
    elif found is Format.PICKLE:
        raise InputError(f"{name} is a pickle, which is never loaded; save matrices as .npz")
    else:
        raise InputError(
            f"{name} is {found.named}; expected a Kaldi archive, scp list or matrix, "
            "HTK features, .npy, .npz or audio"
        )
    return found


def _add_list(
    collection: Collection, table: dict[str, Row], listing: PathLike, files: Files
) -> None:
    recordings = Recordings(allow_commands=files.allow_commands)
    if recordings.lists_audio(table, listing):
        collection.audio = recordings.of_list(table, listing)
        if Path(listing).name == "wav.scp" and Path(listing).with_name("segments").exists():
            warn(f"{listing}: the segments beside it are not used; for that, give its folder")
    else:
        collection.add(files.index(table, listing))


def _add_folder(
    collection: Collection, folder: Path, files: Files, stack: ExitStack, prefer_audio: bool
) -> None:
    collection.folder = folder
    if is_data_directory(folder):
        collection.format, listing = Format.DATA, folder / "feats.scp"
        collection.paths.update(folder.iterdir())
        if not listing.exists() or (prefer_audio and (folder / "wav.scp").exists()):
            collection.audio = Recordings(allow_commands=files.allow_commands).of_directory(folder)
            warn_of_settings(folder)
        else:
            collection.add(files.index(read_table(listing), listing))
        return
    has_chapters = is_librispeech(folder)
    collection.audio = list_audio(folder, nest=not has_chapters)
    if collection.audio:
        if has_chapters:
            _add_chapters(collection, folder)
        if not prefer_audio and list_files(folder, _holds_features):
            warn(f"{folder} holds both audio and feature files; the audio is used")
        return
    if not (features := list_files(folder, _holds_features)):
        raise InputError(f"{folder}: no audio, feature files, wav.scp or feats.scp in this folder")
    collection.paths.update(features.values())
    for key, path in features.items():
        if identify(head_of(path)) in (Format.ARK, Format.NPZ):
            _add_file(collection, stack.enter_context(open_input(path)), path, files)
        else:
            collection.add([(key, partial(files.load, key, path))])


def _add_chapters(collection: Collection, folder: Path) -> None:
    collection.format = Format.LIBRISPEECH
    collection.audio, collection.text = read_chapters(folder, collection.audio)
    recordings = {key: Path(audio.name) for key, audio in collection.audio.items()}
    collection.paths.update(filter(None, map(transcript_file, recordings.values())))
    untranscribed = {key: path for key, path in recordings.items() if key not in collection.text}
    for fault in dict.fromkeys(lacking_transcripts(untranscribed).values()):
        remark(fault)


def _holds_features(path: Path) -> bool:
    """By content, or by extension so that a damaged file is reported rather than left out."""
    head, size = head_of(path), path.stat().st_size
    found = identify(head, size)
    if found is Format.HTK and path.suffix != ".gz" and not is_htk(head, size):
        found = Format.UNKNOWN
    if found is Format.ARK and b"\0B" not in head and b"[" not in head:  # a table of numbers
        found = Format.TEXT
    return found in (*SINGLE, Format.ARK, Format.NPZ) or path.suffix.lower() in _FEATURE_SUFFIXES
