"""What the tables of a Kaldi data directory say of its utterances and speakers."""

from collections.abc import Collection, Mapping
from pathlib import Path

from jaxnorm.errors import InputError, quoted, some, suggest, warn
from jaxnorm.io.files.limits import LEAST_WARP, MOST_WARP
from jaxnorm.io.files.problems import lose, problem
from jaxnorm.io.files.streams import PathLike, display_name
from jaxnorm.io.files.text import Row, quoted_row, read_table, read_text, split_fields
from jaxnorm.io.formats.detection import parse_specifier
from jaxnorm.io.tables.librispeech import is_librispeech, speakers_of

ADD_LINES = "add a line for each"
_SETTINGS = ("conf/mfcc.conf", "conf/fbank.conf", "conf/plp.conf", "conf/pitch.conf")


def is_data_directory(path: Path) -> bool:
    return (path / "wav.scp").exists() or (path / "feats.scp").exists()


def read_named_table(specifier: PathLike, *, allow_commands: bool) -> dict[str, Row]:
    """A table that is given as a path, or as Kaldi's `ark:FILE` or `ark:COMMAND |`."""
    return read_table(parse_specifier(specifier).name, allow_commands=allow_commands)


def read_utt2spk(path: PathLike, *, allow_commands: bool = False) -> dict[str, str]:
    """A Kaldi table of `UTTERANCE SPEAKER` lines.

    Args:
        path: the file, in any Unicode encoding, gzipped or not; or a Kaldi specifier.
        allow_commands: whether to run a shell command in a specifier.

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
    for key, row in read_named_table(path, allow_commands=allow_commands).items():
        if row.value and " " not in row.value and "\t" not in row.value:
            speakers[key] = row.value
        else:
            problem(f"{row.where}: expected UTTERANCE SPEAKER, found {quoted_row(key, row)}")
    return speakers


def read_spk2utt(path: Path) -> dict[str, str]:
    speakers: dict[str, str] = {}
    for speaker, row in read_table(path).items():
        for key in split_fields(row.value):
            if speakers.setdefault(key, speaker) != speaker:
                problem(f"{row.where}: {quoted(key)} already belongs to {quoted(speakers[key])}")
    return speakers


def find_speakers(
    keys: Collection[str],
    folder: Path | None,
    utt2spk: PathLike | None,
    *,
    allow_commands: bool = False,
    lenient: bool = False,
) -> dict[str, str] | None:
    """Each key's speaker from `utt2spk`, or else from the tables or the layout of `folder`.

    If `lenient`, the few keys that the table lacks are speakers of their own.
    """
    table: PathLike
    if utt2spk is not None:
        speakers = read_utt2spk(utt2spk, allow_commands=allow_commands)
        table = parse_specifier(utt2spk).name
    elif folder and (folder / "utt2spk").exists():
        speakers = read_utt2spk(table := folder / "utt2spk")
        listed = read_spk2utt(folder / "spk2utt") if (folder / "spk2utt").exists() else speakers
        if differ := [key for key in speakers | listed if listed.get(key) != speakers.get(key)]:
            warn(f"{folder}: spk2utt and utt2spk, which is used, disagree on {some(differ)}")
    elif folder and (folder / "spk2utt").exists():
        speakers = read_spk2utt(table := folder / "spk2utt")
    else:
        return speakers_of(keys) if folder and is_librispeech(folder) else None
    faults = missing_keys(keys, speakers, f"{display_name(table)}: no speaker for")
    lose(faults, len(keys) if lenient else 0, "taken as speakers of their own")
    warn_of_unused(speakers, keys, display_name(table))
    return {key: speakers.get(key, key) for key in keys}


def missing_keys(
    keys: Collection[str], known: Collection[str], complaint: str, remedy: str = ADD_LINES
) -> dict[str, str]:
    """The keys that are not `known`, with one message that names them all."""
    if not (missing := [key for key in keys if key not in known]):
        return {}
    hint = suggest(missing[0], sorted(set(known).difference(keys))[:2000])
    return dict.fromkeys(missing, f"{complaint} {some(map(quoted, missing))}; {remedy}{hint}")


def require_keys(
    keys: Collection[str], known: Collection[str], complaint: str, remedy: str = ADD_LINES
) -> None:
    if faults := missing_keys(keys, known, complaint, remedy):
        problem(next(iter(faults.values())))


def warn_of_unused(listed: Collection[str], keys: Collection[str], table: object) -> None:
    """Count the utterances of a table that are not among the `keys` of the features or audio."""
    present = set(keys)
    if unused := [key for key in listed if key not in present]:
        warn(
            f"{table}: {len(unused)} of its {len(listed)} utterances have no features or audio, "
            f"and are left out: {some(unused)}"
        )


def read_warps(
    folder: Path, keys: Collection[str], speakers: Mapping[str, str]
) -> dict[str, float]:
    """Each key's VTLN factor from spk2warp or else utt2warp, as in Kaldi's make_mfcc.sh."""
    tables = [folder / name for name in ("spk2warp", "utt2warp") if (folder / name).exists()]
    if not tables:
        return {}
    if len(tables) > 1:
        warn(f"{folder} has both spk2warp and utt2warp, and spk2warp is used")
    warps = {name: _warp(name, row) for name, row in read_table(tables[0]).items()}
    if tables[0].name == "utt2warp":
        speakers = {}
    elif (folder / "utt2spk").exists():  # its names, even if others are given for normalizing
        speakers = read_utt2spk(folder / "utt2spk")
    owners = {key: speakers.get(key, key) for key in keys}
    faults = missing_keys(dict.fromkeys(owners.values()), warps, f"{tables[0]}: no warp for")
    unwarped = {key: faults[owner] for key, owner in owners.items() if owner in faults}
    lose(unwarped, len(keys), "not warped")
    return {key: warps.get(owner, 1.0) for key, owner in owners.items()}


def warn_of_settings(folder: Path) -> None:
    """Kaldi's scripts leave the options of the front end beside the features that they make."""
    for path in (folder / name for name in _SETTINGS):
        if path.is_file():
            warn(f"{path} is not read; the front end is set by flags, a recipe or a saved system")


def read_frame_shift(folder: Path) -> float | None:
    """In milliseconds, from the seconds in a data directory's `frame_shift`, if it has one."""
    path = folder / "frame_shift"
    if not path.is_file():
        return None
    text = read_text(path).strip()
    if not 0.001 <= (seconds := _number(text)) <= 1:
        raise InputError(
            f"{path} holds {quoted(text)}; expected the seconds from one frame to the next, "
            "from 0.001 to 1, such as 0.02"
        )
    return round(1000 * seconds, 4)


def _warp(name: str, row: Row) -> float:
    if LEAST_WARP <= (warp := _number(row.value)) <= MOST_WARP:
        return warp
    problem(
        f"{row.where}: expected a name and a warp from {LEAST_WARP} to {MOST_WARP}, such as 0.95, "
        f"found {quoted_row(name, row)}"
    )
    return 1.0


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return float("nan")
