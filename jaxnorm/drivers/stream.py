"""Work through more features than fit in memory, a few speakers at a time."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, chain, islice

import numpy as np

from jaxnorm.corpus.seeding import generator
from jaxnorm.corpus.utterances import common_rate
from jaxnorm.errors import InputError, quoted
from jaxnorm.features.config import FeatureConfig
from jaxnorm.io.digital_silence import heard_frames
from jaxnorm.io.files.problems import lose
from jaxnorm.io.files.streams import PathLike
from jaxnorm.io.formats.htk import HtkHeader
from jaxnorm.io.tables.directories import find_speakers, read_frame_shift, read_warps, require_keys
from jaxnorm.io.tables.groups import grouped
from jaxnorm.io.tables.reading import EVERYONE, Collection
from jaxnorm.progress import tracked

Matrices = Iterator[tuple[str, np.ndarray]]
ByKey = dict[str, np.ndarray]  # the features or samples of some utterances

_CHUNK_VALUES = 2**23
_SAMPLE_VALUES = 40 * 2**19


class FeatureStream:
    """The features of a collection, read or else extracted from its audio on demand.

    All have the width and precision of the first, and are finite.
    """

    def __init__(
        self,
        collection: Collection,
        *,
        utt2spk: PathLike | None = None,
        config: FeatureConfig | None = None,
        rate: int | None = None,
        seed: int = 0,
        allow_commands: bool = False,
    ) -> None:
        self.collection, self.keys, self.name = collection, collection.keys, collection.name
        self.config, self.seed = config or FeatureConfig(), seed
        if not self.keys:
            raise InputError(f"{self.name} is empty; check the step that wrote it")
        self.speakers = find_speakers(
            self.keys, collection.folder, utt2spk, allow_commands=allow_commands
        )
        # The cause for each key whose audio could not be read. It has no frames.
        self.lost: dict[str, str] = {}
        folder = collection.folder
        if collection.audio:
            collection.plain_htk = HtkHeader(period=round(self.config.frame_shift_ms * 1e4))
            self.rate = rate or common_rate(collection.audio)
            self.warps = read_warps(folder, self.keys, self.speakers or {}) if folder else {}
            self.first, self.dims, self.dtype = "", self.config.dims, np.dtype(np.float32)
            return
        if folder and (shift := read_frame_shift(folder)):
            collection.plain_htk = HtkHeader(period=round(shift * 1e4))
        if config or rate:
            raise InputError(f"{self.name} holds features already; leave out the audio options")
        self.first = next((key for key in self.keys if collection.matrix(key).size), self.keys[0])
        matrix = collection.matrix(self.first)
        self.dims, self.dtype = matrix.shape[1], matrix.dtype

    def groups(self, per: str | None = None) -> dict[str, list[str]]:
        """The keys of each speaker, of each utterance, or of everyone."""
        names = self.group_names(per)
        return grouped(self.keys, lambda key: names[key])

    def group_names(self, per: str | None = None) -> dict[str, str]:
        if per == "speaker" and self.speakers is None:
            raise InputError(f"the speakers of {self.name} are not known; give --utt2spk FILE")
        speakers = {} if per == "utterance" else self.speakers or {}
        return {key: EVERYONE if per == "global" else speakers.get(key, key) for key in self.keys}

    def owners(self, table: Mapping[str, object], source: str | None) -> dict[str, str]:
        """Each key's entry in `table`: its speaker, or else the key itself, or else `EVERYONE`."""
        speakers, owners = self.speakers or {}, {}
        for key in self.keys:
            names = (speakers.get(key, key), key, EVERYONE)
            owners[key] = next((name for name in names if name in table), names[0])
        remedy = "fit one" if self.speakers else "if it is keyed by speaker, give --utt2spk"
        require_keys(dict.fromkeys(owners.values()), table, f"{source}: no entry for", remedy)
        return owners

    def read(self, keys: Iterable[str]) -> Matrices:
        if self.collection.audio:
            return self._extract(keys)
        return ((key, self._stored(key)) for key in keys)

    def read_all(self, doing: str) -> Matrices:
        """One pass over every key, whose progress is shown as `doing`."""
        return tracked(self.read(self.keys), doing, len(self.keys))

    def chunks(self, groups: Iterable[Sequence[str]] | None = None) -> Iterator[ByKey]:
        """Whole groups of keys, as many at a time as make a good batch."""
        groups = [[key] for key in self.keys] if groups is None else list(groups)
        matrices = self.read(chain.from_iterable(groups))
        return merged(dict(islice(matrices, len(group))) for group in groups)

    def map(
        self, function: Callable[[ByKey], ByKey], groups: Iterable[Sequence[str]] | None = None
    ) -> Matrices:
        """`function` of each chunk, with the results in the order of the input."""
        results = chain.from_iterable(function(chunk).items() for chunk in self.chunks(groups))
        return in_order(self.keys, results)

    @property
    def sample_size(self) -> int:
        """The most frames that are held to fit one thing to all speakers: a power of two."""
        return 1 << (_SAMPLE_VALUES // max(self.dims, 1)).bit_length() - 1

    def fits_in_sample(self) -> bool:
        totals = accumulate(len(matrix) for _, matrix in self.read_all("counting frames"))
        return all(total <= self.sample_size for total in totals)

    def sample(self) -> np.ndarray:
        """All heard frames, or an even sample of them that does not depend on their order.

        Each frame draws a number, seeded by its key, and the lowest draws stay.
        """
        frames, draws = np.zeros((0, self.dims), self.dtype), np.zeros(0)
        for chunk in merged({key: heard_frames(x)} for key, x in self.read_all("sampling frames")):
            bar = draws[-1] if len(draws) == self.sample_size else 1
            drawn = [generator(0, "sample", key).random(len(x)) for key, x in chunk.items()]
            low = [x[draw < bar] for x, draw in zip(chunk.values(), drawn, strict=True)]
            draws = np.concatenate([draws, *(draw[draw < bar] for draw in drawn)])
            kept = np.argsort(draws, kind="stable")[: self.sample_size]
            frames, draws = np.concatenate([frames, *low])[kept], draws[kept]
        if not len(frames):  # nothing but digital silence
            return np.concatenate([x for _, x in self.read(self.keys[:1])])
        return frames

    def _stored(self, key: str) -> np.ndarray:
        matrix = self.collection.finite_matrix(key, self.dtype)
        if matrix.size and matrix.shape[1] != self.dims:
            raise InputError(
                f"{self.name}: {quoted(key)} has {matrix.shape[1]} dimensions but "
                f"{quoted(self.first)} has {self.dims}; "
                "keep each kind of feature in a file of its own"
            )
        return matrix if matrix.size else matrix.reshape(0, self.dims)

    def _extract(self, keys: Iterable[str]) -> Matrices:
        # Imported late, as stored features can do without JAX.
        from jaxnorm.drivers.extraction import extract_features

        for waves in merged({key: self._wave(key)} for key in keys):
            order = list(waves)
            heard = [key for key in order if key not in self.lost]
            # Popping lets go of the samples before the features are worked on.
            features = extract_features(
                [waves.pop(key) for key in heard],
                heard,
                rate=self.rate,
                config=self.config,
                warps=[self.warps.get(key, 1.0) for key in heard],
                seed=self.seed,
            )
            found, nothing = dict(zip(heard, features, strict=True)), np.zeros((0, self.dims), "f")
            yield from ((key, found.get(key, nothing)) for key in order)

    def _wave(self, key: str) -> np.ndarray:
        try:
            return self.collection.audio[key].read(self.rate)
        except InputError as error:
            self.lost[key] = str(error)
            if 2 * len(self.lost) >= len(self.keys):
                self.report_lost()
            return np.zeros(0, np.float32)

    def report_lost(self) -> None:
        lose(self.lost, len(self.keys))


def merged(parts: Iterable[ByKey], growth: int = 1) -> Iterator[ByKey]:
    """Join the parts into chunks that fit in memory even at `growth` times their size."""
    chunk: ByKey = {}
    size = 0
    for part in parts:
        chunk |= part
        # However short, an utterance is padded to some length.
        size += sum(max(array.size, 256 * array[:1].size) for array in part.values())
        part.clear()
        if size * growth >= _CHUNK_VALUES:
            yield chunk
            chunk, size = {}, 0
    if chunk:
        yield chunk


def in_order(keys: Sequence[str], results: Matrices) -> Matrices:
    """The results in the order of `keys`. Early ones, of interleaved speakers, wait on disk."""
    waiting: dict[str, tuple[int, tuple[int, ...], np.dtype]] = {}
    with tempfile.TemporaryFile() as spool:
        for wanted in keys:
            if wanted in waiting:
                offset, shape, dtype = waiting.pop(wanted)
                spool.seek(offset)
                data = spool.read(shape[0] * shape[1] * dtype.itemsize)
                yield wanted, np.frombuffer(data, dtype).reshape(shape)
                continue
            for key, matrix in results:
                if key == wanted:
                    yield key, matrix
                    break
                waiting[key] = (spool.seek(0, 2), matrix.shape, matrix.dtype)
                spool.write(matrix.tobytes())
