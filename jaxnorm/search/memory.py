"""Within a run, search the same frames with the same model only once.

Systems that adapt, and the iterations of one, often have the same first pass.
"""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jaxnorm.parallel.placement import Spares
from jaxnorm.search.lattice import Lattice

# The first pass's, and those of the system that is being tested.
_SEARCHES = 2
_MOST_LINKS = 2**22


class KnownLattices:
    """Those of one search, by the name of their frames, as far as there is room."""

    def __init__(self) -> None:
        self.by_name: dict[bytes, Lattice] = {}
        self._links = 0

    def keep(self, name: bytes, lattice: Lattice) -> None:
        if self._links < _MOST_LINKS:
            self.by_name[name] = lattice
            self._links += len(lattice.source)


class Searches:
    """The latest few, and the `spares` that exact ones have left."""

    def __init__(self) -> None:
        self.spares = Spares()
        self._recent: OrderedDict[Hashable, KnownLattices] = OrderedDict()

    def lattices(self, search: Hashable) -> KnownLattices:
        self._recent.setdefault(search, KnownLattices())
        self._recent.move_to_end(search)
        while len(self._recent) > _SEARCHES:
            self._recent.popitem(last=False)
        return self._recent[search]


_searches: ContextVar[Searches | None] = ContextVar("searches", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    token = _searches.set(Searches())
    try:
        yield
    finally:
        _searches.reset(token)


def remembered() -> Searches | None:
    """None outside `remembering`."""
    return _searches.get()
