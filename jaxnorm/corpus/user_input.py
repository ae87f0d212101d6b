"""A user's files or arrays, as the utterances that a recognizer takes."""

from collections.abc import Mapping
from os import PathLike as OsPath
from pathlib import Path

from jaxnorm.corpus.arrays import Arrays, audio_utterances, feature_utterances, with_speakers
from jaxnorm.corpus.utterances import NoSource, Utterance, has_both, load_utterances
from jaxnorm.errors import InputError, warn
from jaxnorm.io.files.streams import PathLike, exists
from jaxnorm.io.tables.directories import find_speakers
from jaxnorm.io.tables.given_features import GivenFeatures, stated_frame_shift


def utterances_of(
    source: PathLike | Arrays,
    given: GivenFeatures | None = None,
    *,
    rate: int | None = None,
    speakers: Mapping[str, str] | None = None,
    utt2spk: PathLike | None = None,
    allow_commands: bool = False,
) -> list[Utterance]:
    """Audio, or features if the system was trained on `given` ones."""
    if speakers is not None and utt2spk is not None:
        raise InputError("give speakers or utt2spk, not both")
    if isinstance(source, Mapping):
        if given and rate is not None:
            raise InputError("the system was trained on features, so give it those, and no rate")
        utterances = feature_utterances(source) if given else audio_utterances(source, rate)
        table = find_speakers(source, None, utt2spk, allow_commands=allow_commands, lenient=True)
        return with_speakers(utterances, table or speakers)
    if not isinstance(source, str | OsPath):
        raise InputError(
            f"the speech is a {type(source).__name__}; give a path, or a dict by utterance such "
            'as {"take": samples}'
        )
    if rate is not None:
        raise InputError(f"{source} states its own sample rate; leave rate out")
    if exists(source):
        _check_source(Path(source), given, allow_commands)
    try:
        loaded = load_utterances(
            source, utt2spk=utt2spk, allow_commands=allow_commands, features=given is not None
        )
    except NoSource as error:
        kind = "features that it was given" if given else "audio"
        raise InputError(f"{error}, as the system was trained on {kind}") from None
    return with_speakers(loaded, speakers)


def _check_source(folder: Path, given: GivenFeatures | None, allow_commands: bool) -> None:
    if has_both(folder):
        used = "feats.scp" if given else "wav.scp"
        warn(f"{folder} has both wav.scp and feats.scp; {used} is used, as it was in training")
    shift = given and stated_frame_shift(folder, allow_commands=allow_commands)
    if given and shift and shift != given.frame_shift_ms:
        raise InputError(
            f"{folder} has a frame every {shift:g} ms, but the system was trained on one every "
            f"{given.frame_shift_ms:g} ms"
        )
