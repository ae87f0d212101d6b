"""Where utterances lie in their recordings, under the names that NIST's files give those."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxnorm.errors import InputError
from jaxnorm.io.files.text import quoted_row, read_table, split_fields
from jaxnorm.io.tables.recordings import parse_segment


class Place(NamedTuple):
    recording: str
    channel: str = "1"
    start: float = 0.0


def read_places(folder: Path, keys: Iterable[str]) -> dict[str, Place]:
    """From any `segments` and `reco2file_and_channel`. An utterance in neither is a recording."""
    segments, files = (
        read_table(folder / name) if (folder / name).is_file() else {}
        for name in ("segments", "reco2file_and_channel")
    )
    places = {}
    for key in keys:
        place = Place(key)
        if key in segments:
            recording, start, _, channel = parse_segment(key, segments[key])
            place = Place(recording, str((channel or 0) + 1), start)
        if row := files.get(place.recording):
            if len(fields := split_fields(row.value)) != 2:
                found = quoted_row(place.recording, row)
                raise InputError(f"{row.where}: expected RECORDING FILE CHANNEL, found {found}")
            place = Place(fields[0], fields[1], place.start)
        places[key] = place
    return places
