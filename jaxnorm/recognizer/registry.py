"""The steps, stages and passes that exist, by name."""

import importlib
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import TypeVar

from jaxnorm.errors import InputError
from jaxnorm.io.store import stored_name

_BUILT_IN = "jaxnorm.recognizer.methods"

T = TypeVar("T")
Kind = TypeVar("Kind", bound=type)


class Registry(Mapping[str, type[T]]):
    """A class joins with the decorator `add`, wherever it is defined."""

    def __init__(self, what: str, name_of: Callable[[type[T]], str]) -> None:
        self._what, self._name_of = what, name_of
        self._kinds: dict[str, type[T]] = {}

    def add(self, kind: Kind) -> Kind:
        if not kind.__module__.startswith(_BUILT_IN):
            _import_built_in()  # so that it is the newcomer that is refused
        for name in (self._name_of, stored_name):
            if name(kind) in map(name, self._kinds.values()):
                raise InputError(f"there is a {self._what} named {name(kind)!r} already; rename it")
        self._kinds[self._name_of(kind)] = kind
        return kind

    def __getitem__(self, name: str) -> type[T]:
        _import_built_in()
        return self._kinds[name]

    def __iter__(self) -> Iterator[str]:
        _import_built_in()
        return iter(sorted(self._kinds))

    def __len__(self) -> int:
        return len(list(iter(self)))


@cache
def _import_built_in() -> None:
    """Every module of `methods/` is found, so a new one need not be listed."""
    for module in pkgutil.iter_modules(importlib.import_module(_BUILT_IN).__path__):
        importlib.import_module(f"{_BUILT_IN}.{module.name}")
