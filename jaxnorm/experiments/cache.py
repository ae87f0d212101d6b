"""Finished work, kept under a digest of everything that it depends on."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jax
import msgspec

from jaxnorm.corpus.loading import Utterance
from jaxnorm.errors import InputError, warn
from jaxnorm.io.store import load_tree, save_tree
from jaxnorm.parallel.processes import gather_bytes, total
from jaxnorm.parallel.threads import threaded
from jaxnorm.progress import tracked
from jaxnorm.recognizer.fit import DRAFT_TYPES
from jaxnorm.recognizer.storage import stored_types

T = TypeVar("T")

_IN_MEMORY = 8


def digest(*parts: object) -> str:
    return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()[:32]


@cache
def _code_digest() -> str:
    """Any change to the package, or to how it runs, may change a result."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    runtime = jax.__version__, jax.default_backend(), jax.device_count(), jax.process_count()
    return digest(sources, runtime)


def data_digest(own: Sequence[Utterance]) -> str:
    """A digest of the keys, speakers, words and sound of every process's utterances."""
    prints = threaded(lambda utterance: utterance.audio.fingerprint(), own)
    sounds = tracked(prints, "checking audio", len(own))
    described = [(u.key, u.speaker, u.words, sound) for u, sound in zip(own, sounds, strict=True)]
    return digest(gather_bytes(digest(described).encode()))


class Cache:
    """Each process keeps its own files, since they describe its own speakers."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.recent: OrderedDict[str, Any] = OrderedDict()

    def get(self, key: str, compute: Callable[[], T]) -> T:
        if key not in self.recent:
            found = self._load(key)
            # Computing takes every process, so all must have the result or none may use it.
            if total(found is None):
                self.put(key, compute())
            else:
                self.recent[key] = found
        self.recent.move_to_end(key)
        while self.folder and len(self.recent) > _IN_MEMORY:
            self.recent.popitem(last=False)
        return self.recent[key]

    def put(self, key: str, value: object) -> None:
        self.recent[key] = value
        if path := self._path(key):
            save_tree(path, value, kind="cached stage")

    def _path(self, key: str) -> Path | None:
        name = f"{digest(key, _code_digest())}-{jax.process_index()}.safetensors"
        return self.folder and self.folder / name

    def _load(self, key: str) -> Any:
        path = self._path(key)
        if not path or not path.exists():
            return None
        try:
            return load_tree(path, types=(*stored_types(), *DRAFT_TYPES))
        except InputError as error:
            warn(f"computing again, as a kept stage cannot be read: {error}")
            return None
