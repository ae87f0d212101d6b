"""Within a run, search the same frames with the same model only once.

A system's first pass is usually an earlier system, which has been tested on the same speech.
"""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jaxnorm.search.lattice import Lattice

# The first pass's, and those of the system that is being tested.
_SEARCHES = 2
_MOST_LINKS = 2**22


class Lattices:
    """Those of one search, by the name of their frames, as far as there is room."""

    def __init__(self) -> None:
        self.by_name: dict[bytes, Lattice] = {}
        self._links = 0

    def keep(self, name: bytes, lattice: Lattice) -> None:
        if self._links < _MOST_LINKS:
            self.by_name[name] = lattice
            self._links += len(lattice.source)


_recent: ContextVar[OrderedDict[Hashable, Lattices] | None] = ContextVar("lattices", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    token = _recent.set(OrderedDict())
    try:
        yield
    finally:
        _recent.reset(token)


def remembered(search: Hashable) -> Lattices | None:
    """None outside `remembering`."""
    if (recent := _recent.get()) is None:
        return None
    recent.setdefault(search, Lattices())
    recent.move_to_end(search)
    while len(recent) > _SEARCHES:
        recent.popitem(last=False)
    return recent[search]
