"""The steps that a run has still to take, and from them its progress and the time left.

Costs are guesses that matter only beside each other. The clock turns them into seconds.
"""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from jaxnorm.progress import Listener, Task

# The loops that tell how far a step has come, and its share that is done at their start and end.
_LOOPS = {
    "starting flat": (0.0, 0.3),
    "growing mixtures": (0.3, 1.0),
    "aligning and training": (0.4, 1.0),
    "iterating MLLT": (0.0, 1.0),
    "iterating SAT": (0.0, 1.0),
    "iterating VTLN": (0.0, 1.0),
    "recognizing": (0.0, 1.0),
}
# The pace says little until this share of the run is done, or as much as its largest step.
_LEAST_SHARE = 0.1
# An update goes through all the steps, so it waits until the one under way has advanced this much.
_LEAST_ADVANCE = 0.02


class Step(NamedTuple):
    """A stage or a decoding. Those of one `kind` go at about the same pace."""

    key: Hashable
    kind: str
    cost: float
    cached: bool = False


class _Outlook(NamedTuple):
    """When the step under way should end, and the seconds for those after it."""

    due: float
    later: float


class Agenda(Listener):
    """Keeps `task` up to date. A step that several systems need counts once."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self.task = Task("run", 100, started=clock(), forecast=self._seconds_left)
        self._clock, self._last_end = clock, clock()
        self._steps: dict[Hashable, Step] = {}
        self._systems: deque[list[Hashable]] = deque()
        self._done: set[Hashable] = set()
        self._cached: set[Hashable] = set()
        self._current: Step | None = None
        self._share = 0.0  # of the current step
        # Of the finished steps, by kind.
        self._seconds, self._costs = defaultdict[str, float](float), defaultdict[str, float](float)
        self._outlook: _Outlook | None = None

    def plan(self, systems: Iterable[Iterable[Step]]) -> None:
        """The steps of each system, in the order of the run."""
        self._systems = deque(map(self._entered, systems))
        self._last_end = self._clock()
        self._update()

    def revise(self, steps: Iterable[Step]) -> None:
        """Replace the steps of the system under way."""
        self._systems[0] = self._entered(steps)
        self._update()

    def end_system(self) -> None:
        self._systems.popleft()
        self._update()

    def skip(self, key: Hashable) -> None:
        """Its result is there. If that took no step, it counts as cached."""
        if key in self._steps and key not in self._done:
            self._cached.add(key)
            self._update()

    @contextmanager
    def step(self, key: Hashable) -> Iterator[None]:
        if key not in self._steps:
            yield
            return
        self._cached.discard(key)  # its file may have proved unreadable
        self._current = step = self._steps[key]
        self._update()
        yield
        started, self._last_end = self._last_end, self._clock()
        self._seconds[step.kind] += self._last_end - started
        self._costs[step.kind] += step.cost
        self._done.add(key)
        self._current, self._share = None, 0.0
        self._update()

    def stepped(self, task: Task) -> None:
        if self._current and task.total and task.description in _LOOPS:
            start, end = _LOOPS[task.description]
            share = start + (end - start) * task.done / task.total
            if share >= self._share + _LEAST_ADVANCE:
                self._share = share
                self._update()

    def _entered(self, steps: Iterable[Step]) -> list[Hashable]:
        keys = []
        for step in steps:
            if step.cached and step.key not in self._steps:
                self._cached.add(step.key)
            self._steps[step.key] = step
            keys.append(step.key)
        return keys

    def _update(self) -> None:
        needed = {key for keys in self._systems for key in keys}
        waiting = [self._steps[key] for key in needed - self._done - self._cached]
        finished = sum(self._costs.values())
        total = finished + sum(step.cost for step in waiting)
        worked = finished + (self._share * self._current.cost if self._current else 0)

        counts = f"{len(self._done)} of {len(self._done) + len(waiting)} steps"
        cached = f", {len(self._cached)} more cached" if self._cached else ""
        self.task.description = f"run ({counts}{cached})"
        self.task.done = int(100 * worked / total) if waiting else 100

        largest = max((step.cost for step in self._steps.values()), default=0)
        if worked and worked >= min(_LEAST_SHARE * total, largest):
            self._outlook = self._foreseen(waiting, worked)

    def _foreseen(self, waiting: Iterable[Step], worked: float) -> _Outlook:
        now, current = self._clock(), self._current
        spent = sum(self._seconds.values()) + (now - self._last_end if self._share else 0)

        def seconds(step: Step) -> float:
            """At the pace of its kind, as far as enough of that is done, and else of all."""
            by_all = step.cost * spent / worked
            own_seconds, own_cost = self._seconds[step.kind], self._costs[step.kind]
            return step.cost * (own_seconds + by_all) / (own_cost + step.cost)

        rest = (1 - self._share) * seconds(current) if current else 0
        return _Outlook(now + rest, sum(seconds(step) for step in waiting if step != current))

    def _seconds_left(self, now: float) -> float | None:
        """A step that is overdue is expected to take as long again as it is late."""
        outlook = self._outlook  # read once, as this runs in a listener's thread
        return outlook and abs(outlook.due - now) + outlook.later
