"""The package's own steps, stages and passes, by name."""

import importlib
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import TypeVar

_BUILT_IN = "jaxnorm.recognizer.methods"

T = TypeVar("T")
Kind = TypeVar("Kind", bound=type)


class Registry(Mapping[str, type[T]]):
    """A class of `methods/` joins with the decorator `add`."""

    def __init__(self, name_of: Callable[[type[T]], str]) -> None:
        self._name_of = name_of
        self._kinds: dict[str, type[T]] = {}

    def add(self, kind: Kind) -> Kind:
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
