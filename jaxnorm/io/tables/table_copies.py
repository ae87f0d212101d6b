"""Carry the tables of a data directory over to one with new features."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from jaxnorm.io.files.streams import exists, is_command
from jaxnorm.io.files.text import read_table, split_fields
from jaxnorm.io.tables.recordings import find_recording

TABLES = {"wav.scp", "segments", "text", "utt2dur", "reco2dur", "reco2file_and_channel", "vad.scp"}
TABLES |= {"spk2gender", "utt2gender", "utt2lang", "utt2uniq", "spk2warp", "utt2warp"}
TABLES |= {"stm", "glm", "frame_shift"}
_VERBATIM = ("stm", "glm")
_PREFIXES = ("utt2", "spk2", "reco2")
_WRITTEN_ANEW = ("utt2spk", "spk2utt", "utt2num_frames")


def write_table(path: Path, table: Mapping[str, object]) -> None:
    """Sorted, as Kaldi needs."""
    lines = (f"{key} {table[key]}".rstrip() + "\n" for key in sorted(table))
    path.write_bytes("".join(lines).encode(errors="surrogateescape"))


def copy_tables(source: Path, target: Path, speakers: Mapping[str, str]) -> None:
    """Copy the lines of the utterances in `speakers`: cleaned, sorted, with absolute paths."""
    recordings = set(speakers)
    if (source / "segments").exists():
        rows = [row for key, row in read_table(source / "segments").items() if key in speakers]
        recordings = {name for row in rows for name in split_fields(row.value)[:1]}
    kept_of = {"wav.": recordings, "reco": recordings, "spk2": set(speakers.values())}
    for path in sorted(source.iterdir()):
        name = path.name
        if name in _VERBATIM:
            shutil.copyfile(path, target / name)
        elif name == "frame_shift":
            write_table(target / name, dict.fromkeys(read_table(path), ""))
        elif name in TABLES or _is_further_table(path):
            kept, rows_by_key = kept_of.get(name[:4], speakers), read_table(path)
            table = {k: _value(row.value, path) for k, row in rows_by_key.items() if k in kept}
            write_table(target / name, table)


def _is_further_table(path: Path) -> bool:
    is_table = path.name.startswith(_PREFIXES) and not path.suffix and path.is_file()
    return is_table and path.name not in _WRITTEN_ANEW


def _value(value: str, table: Path) -> str:
    if table.suffix != ".scp":
        return " ".join(split_fields(value)) if " " in value or "\t" in value else value
    if not value or is_command(value):
        return value
    path, offset = find_recording(value, table)
    if not exists(path):
        return value
    return str(path.absolute()) if offset is None else f"{path.absolute()}:{offset}"
