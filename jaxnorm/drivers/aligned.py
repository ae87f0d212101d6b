"""Speakers' features beside their alignments or posteriors, read when an estimator needs them."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.drivers.chunks import Speaker
from jaxnorm.drivers.stream import FeatureStream
from jaxnorm.errors import InputError, quoted, some, suggest, warn
from jaxnorm.io.digital_silence import silent_frames
from jaxnorm.io.files.limits import MAX_CLASSES
from jaxnorm.io.formats.kaldi_posteriors import Posteriors
from jaxnorm.io.tables.directories import warn_of_unused
from jaxnorm.io.trained.alignments import Archives, read_alignment, read_posterior
from jaxnorm.io.trained.kaldi_model import KaldiModel
from jaxnorm.parallel.batching import row_of
from jaxnorm.parallel.processes import gather_rows, own_share
from jaxnorm.progress import tracked

T = TypeVar("T")


class IdTable(NamedTuple):
    """The pdf and the frame weight of each id that an alignment may hold."""

    ids: range
    pdfs: Int[np.ndarray, " ids"]
    weights: Float[np.ndarray, " ids"]


class Supervision(NamedTuple):
    """Archives of alignments or, if `soft`, of posteriors."""

    archives: Archives
    soft: bool

    def read(self, key: str, ids: range) -> Posteriors:
        """An alignment is returned as posteriors, with one entry of weight 1 in each frame."""
        archive = self.archives.of_key[key]
        if self.soft:
            return read_posterior(archive, key, ids)
        aligned = read_alignment(archive, key, ids)
        frames = len(aligned)
        return Posteriors(np.arange(frames), aligned, np.ones(frames, np.float32), frames)


def model_ids(
    model: KaldiModel, *, pdf_ids: bool, silence: Collection[int] = (), silence_weight: float = 0
) -> IdTable:
    """`silence` lists phones. A pdf counts as silence if no other phone uses it."""
    pdfs, phones = model.pdf_of_transition, model.phone_of_transition
    if unknown := sorted(set(silence) - set(phones.tolist())):
        raise InputError(f"the model has no phone {some(map(str, unknown))}; see its phones.txt")
    silent, ids = np.isin(phones, list(silence)), range(1, len(pdfs))
    if pdf_ids:
        ids = range(len(model.gmm.weights))
        silent, pdfs = np.isin(ids, pdfs[silent]) & ~np.isin(ids, pdfs[~silent]), np.array(ids)
    return IdTable(ids, pdfs, np.where(silent, silence_weight, 1).astype(np.float32))


def class_ids(supervision: Supervision) -> IdTable:
    """The table for alignments that come with no model: each id is a class."""
    keys = tracked(list(supervision.archives.of_key), "reading alignments")
    arrays = (supervision.read(key, range(MAX_CLASSES)).ids for key in keys)
    classes = 1 + max((int(ids.max(initial=0)) for ids in arrays), default=0)
    return IdTable(range(classes), np.arange(classes), np.ones(classes, np.float32))


def check_coverage(stream: FeatureStream, supervision: Supervision, *, report: bool) -> None:
    """Refuse alignments of other data and, if `report`, name what has no alignment."""
    source, _, known = supervision.archives
    kind = "posteriors" if supervision.soft else "alignment"
    missing = [key for key in stream.keys if key not in known]
    if len(missing) == len(stream.keys):
        hint = suggest(missing[0], list(known)[:2000]) or "; align these same features"
        raise InputError(f"{source} has none of the keys, such as {quoted(missing[0])}{hint}")
    if report:
        warn_of_unused(known, stream.keys, source)
    if missing and report:
        counted = f"{len(missing)} of {len(stream.keys)} utterances"
        warn(f"{source} has no {kind} for {some(missing)}; left out ({counted})")
        speakers = stream.groups().items() if stream.speakers else ()
        if names := [name for name, keys in speakers if not any(key in known for key in keys)]:
            warn(f"no {kind} at all for speaker {some(names)}")


class AlignedSpeakers(Sequence[Speaker]):
    """The frames, pdfs and weights of each group of keys.

    A frame comes once for each of its posteriors, so nothing is as large as frames x pdfs.
    """

    def __init__(
        self,
        stream: FeatureStream,
        supervision: Supervision,
        id_table: IdTable,
        groups: Sequence[Sequence[str]],
    ) -> None:
        self.stream, self.supervision, self.id_table = stream, supervision, id_table
        self.groups = groups
        self.silent: dict[str, None] = {}  # the keys read so far that have digital silence

    def __len__(self) -> int:
        return len(self.groups)

    def __iter__(self) -> Iterator[Speaker]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Speaker:  # type: ignore[override]
        frames = [np.zeros((0, self.stream.dims), np.float32)]
        ids, weights = [np.zeros(0, np.int32)], [np.zeros(0, np.float32)]
        archive_of = self.supervision.archives.of_key
        for key, x in self.stream.read([key for key in self.groups[index] if key in archive_of]):
            if key in self.stream.lost:
                continue
            posteriors = self.supervision.read(key, self.id_table.ids)
            if posteriors.length != len(x):
                raise InputError(
                    f"{quoted(key)} has {len(x)} frames in {self.stream.name} but "
                    f"{posteriors.length} in {archive_of[key].name}; align these same features"
                )
            frames.append(x[posteriors.frames])
            ids.append(posteriors.ids)
            heard = ~silent_frames(x, transformed=True)
            if not heard.all():
                self.silent[key] = None
            weighted = posteriors.weights * self.id_table.weights[posteriors.ids]
            weights.append(weighted * heard[posteriors.frames])
        pdfs = self.id_table.pdfs[np.concatenate(ids)]
        return np.concatenate(frames, dtype="f"), pdfs, np.concatenate(weights)


def gather_speakers(share: T, speakers: int) -> T:
    """Every process's stacked results for its `own_share`, back in the order of the speakers."""
    places = np.array(own_share(range(speakers)), int)
    real = row_of(share, np.arange(len(places)))  # an empty share has a dummy row
    everyones_places, stack = gather_rows((places, real))
    return row_of(stack, np.argsort(everyones_places))
