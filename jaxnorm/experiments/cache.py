"""Finished work, kept under a digest of everything that it depends on."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import msgspec

from jaxnorm.corpus.utterances import Utterance
from jaxnorm.errors import InputError, warn
from jaxnorm.io.stored.store import load_tree, save_tree, users_code
from jaxnorm.parallel.kept import source_digest
from jaxnorm.parallel.processes import gather_bytes, total
from jaxnorm.parallel.sizes import batch_scale
from jaxnorm.parallel.threads import threaded
from jaxnorm.progress import tracked
from jaxnorm.recognizer.fit import DRAFT_TYPES
from jaxnorm.recognizer.storage import stored_types

T = TypeVar("T")

_IN_MEMORY = 8


def digest(*parts: object) -> str:
    """What is not data, such as a user's function, counts by its identity in this process."""
    return hashlib.sha256(msgspec.json.encode(parts, enc_hook=id)).hexdigest()[:32]


class Key(NamedTuple):
    """Names a piece of work, whose result outlives the run only if it is `lasting`.

    Work is not if a user's code has a part in it. Nothing proves that code unchanged, as it may
    read any global, module or file.
    """

    digest: str
    lasting: bool

    @staticmethod
    def of(*parts: object) -> "Key":
        earlier = all(part.lasting for part in parts if isinstance(part, Key))
        return Key(digest(*parts), earlier and not users_code(parts))


@cache
def _code_digest() -> str:
    """Any change to the package, or to how it runs, may change a result."""
    runtime = jax.__version__, jax.default_backend(), jax.device_count(), jax.process_count()
    return digest(source_digest(), runtime, batch_scale())


def data_digest(utterances: Sequence[Utterance]) -> str:
    """A digest of the keys, speakers, words and sound of every process's utterances."""
    prints = threaded(lambda utterance: utterance.source.fingerprint(), utterances)
    sounds = tracked(prints, "checking the data", len(utterances))
    described = [
        (u.key, u.speaker, u.words, u.warp, heard, *filter(None, [u.condition]))
        for u, heard in zip(utterances, sounds, strict=True)
    ]
    return digest(gather_bytes(digest(described).encode()))


class Cache:
    """Each process keeps its own files, since they describe its own speakers."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.recent: OrderedDict[Key, Any] = OrderedDict()

    def get(self, key: Key, compute: Callable[[], T]) -> T:
        if key not in self.recent:
            found = self._load(key)
            # Computing takes every process, so all must have the result or none may use it.
            if total(found is None):
                self.put(key, compute())
            else:
                self.recent[key] = found
        self.recent.move_to_end(key)
        on_disk = [held for held in self.recent if self.folder and held.lasting]
        for old in on_disk[:-_IN_MEMORY]:
            del self.recent[old]
        return self.recent[key]

    def holds(self, key: Key) -> bool:
        """Whether it has a file, which may yet prove unreadable."""
        path = self._path(key)
        return path is not None and path.exists()

    def put(self, key: Key, value: object) -> None:
        self.recent[key] = value
        if path := self._path(key):
            save_tree(path, value, kind="cached stage")

    def _path(self, key: Key) -> Path | None:
        name = f"{digest(key, _code_digest())}-{jax.process_index()}.safetensors"
        return self.folder / name if self.folder and key.lasting else None

    def _load(self, key: Key) -> Any:
        path = self._path(key)
        if not path or not path.exists():
            return None
        try:
            return load_tree(path, types=(*stored_types(), *DRAFT_TYPES))
        except InputError as error:
            warn(f"a cached stage cannot be read, so it is computed again: {error}")
            return None
