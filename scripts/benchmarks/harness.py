"""Time one of our hot paths beside its peers, on the same data.

A case prepares its data, untimed, and returns what to time:

    @case("sort")
    def sort(setup: Setup) -> Workload:
        x = np.random.default_rng(0).random(setup.sized(10**6), np.float32)
        return Workload(
            f"{len(x)} values",
            ours=lambda: jnp.sort(x),
            peers={"NumPy": Peer(lambda: np.sort(x), tolerance=0)},
        )

It is called once more with `setup.scale` = 10, to time ours alone on ten times the data.
"""

import importlib
import pkgutil
import resource
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

KALDI_JOBS = 2

_REPEATS = 5
# Work that has used this many seconds is not repeated again.
_PATIENCE = 10.0


class Seconds(NamedTuple):
    """`cpu` is the time of all threads, and of the programs that were run."""

    wall: float
    cpu: float


class Unavailable(Exception):
    """The case or peer cannot run here. The message says what it needs."""


@dataclass(frozen=True)
class Setup:
    """`data` is the folder that holds an4/ and kaldi/; `folder` is an empty one for files.

    `corpus` has a large vocabulary, and `run` is the output of `jaxnorm run sat` on it.
    """

    data: Path | None
    folder: Path
    quick: bool = False
    scale: int = 1
    corpus: Path | None = None
    run: Path | None = None

    def sized(self, size: int) -> int:
        """`size` at this scale, and a tenth of it in a quick run."""
        return max(1, size * self.scale // (10 if self.quick else 1))

    def need(self, name: str) -> Path:
        """A path in the data folder."""
        if self.data is None or not (self.data / name).exists():
            raise Unavailable(f"needs --data with a folder that holds {name}")
        return self.data / name

    def need_run(self) -> tuple[Path, Path]:
        if self.corpus is None or self.run is None:
            raise Unavailable("needs --corpus and --run")
        return self.corpus, self.run


def largest_difference(ours: Any, theirs: Any) -> float:
    """Over two arrays, or two lists or other pytrees of them."""
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    return float(np.max([np.abs(np.subtract(a, b)).max(initial=0) for a, b in pairs]))


@dataclass(frozen=True)
class Peer:
    """Another way to do the same work.

    Attributes:
        run: does the work. It may raise `Unavailable` or `ImportError`.
        tolerance: the most that `difference` may be.
        difference: compares our output with the peer's, untimed.
        share: the part of the work that a slow peer does; its time is scaled up to the whole.
    """

    run: Callable[[], Any]
    tolerance: float
    difference: Callable[[Any, Any], float] = largest_difference
    share: float = 1.0


@dataclass(frozen=True)
class Workload:
    """`grows` is false for work that has no size, or is too long to run at ten times its size.

    Work that is done `once` is a whole command, for which cold and warm are the same.
    """

    description: str
    ours: Callable[[], Any]
    peers: dict[str, Peer] = field(default_factory=dict)
    grows: bool = True
    once: bool = False


Case = Callable[[Setup], Workload]
_CASES: dict[str, Case] = {}


def case(name: str) -> Callable[[Case], Case]:
    return lambda prepare: _CASES.setdefault(name, prepare)


def find_cases() -> dict[str, Case]:
    """The cases of every module beside this one."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    return _CASES


def run_jobs(jobs: Sequence[Sequence[Sequence[str | Path]]]) -> None:
    """Run the jobs side by side. Each is a list of commands, to run in turn."""
    for program in {str(command[0]) for job in jobs for command in job}:
        if not shutil.which(program):
            raise Unavailable(f"needs {program} on PATH")

    def run(job: Sequence[Sequence[str | Path]]) -> None:
        for command in job:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if done.returncode:
                raise RuntimeError(f"{command[0]} failed:\n{done.stderr[-2000:]}")

    with ThreadPoolExecutor(len(jobs)) as pool:
        list(pool.map(run, jobs))


def measure(prepare: Case, setup: Setup, *, tenfold: bool = True) -> dict[str, Any]:
    """Run a case in a fresh process. Ours goes first, so the peak memory holds no peer's."""
    try:
        work = prepare(setup)
        cold, output = _timed(work.ours)
    except Unavailable as reason:
        return {"skipped": str(reason)}
    warm = cold if work.once else _median_time(work.ours, setup)[0]
    result = {"work": work.description, "cold_s": cold.wall, "warm_s": warm.wall}
    result |= {"warm_cpu_s": warm.cpu, "peak_mb": _peak_mb()}
    peers = {name: _compare(peer, output, warm, setup) for name, peer in work.peers.items()}
    if tenfold and work.grows and not setup.quick:
        del work, output
        (setup.folder / "tenfold").mkdir()
        larger = prepare(replace(setup, scale=10, folder=setup.folder / "tenfold")).ours
        first = _timed(larger)[0]
        # In a long run the time to compile is lost in the noise.
        seconds = first if first.wall > 3 * _PATIENCE else _median_time(larger, setup)[0]
        result |= {"tenfold_growth": seconds.wall / warm.wall, "tenfold_peak_mb": _peak_mb()}
    return result | {"peers": peers}


def _compare(peer: Peer, ours: Any, warm: Seconds, setup: Setup) -> dict[str, Any]:
    try:
        seconds, theirs = _median_time(peer.run, setup)
    except (Unavailable, ImportError) as reason:
        return {"skipped": str(reason)}
    difference = float(peer.difference(ours, theirs))
    return {
        "seconds": seconds.wall / peer.share,
        "cpu_seconds": seconds.cpu / peer.share,
        "ratio": seconds.wall / peer.share / warm.wall,
        "share": peer.share,
        "difference": difference,
        "agrees": difference <= peer.tolerance,
    }


def _clocks() -> Seconds:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return Seconds(time.perf_counter(), time.process_time() + children.ru_utime + children.ru_stime)


def _timed(run: Callable[[], Any]) -> tuple[Seconds, Any]:
    start = _clocks()
    output = jax.block_until_ready(run())
    end = _clocks()
    return Seconds(end.wall - start.wall, end.cpu - start.cpu), output


def _median_time(run: Callable[[], Any], setup: Setup) -> tuple[Seconds, Any]:
    times: list[Seconds] = []
    while len(times) < (1 if setup.quick else _REPEATS) and sum(t.wall for t in times) < _PATIENCE:
        output = None  # two outputs alive at once would count toward the peak memory
        seconds, output = _timed(run)
        times.append(seconds)
    return Seconds(*map(statistics.median, zip(*times, strict=True))), output


def _peak_mb() -> float:
    """The most that this process or a child of it has held, the case's data included."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return max(usage.ru_maxrss for usage in usages) / (2**20 if sys.platform == "darwin" else 2**10)
