"""For each stage of a recipe: CPU time outside XLA, dispatches, and bytes to and from the device.

python scripts/transfers.py RECIPE CORPUS [--cold] [--json]

JAXNORM_BATCH_SCALE=8 gives the batches of a 12 GB accelerator. It watches jitted calls,
`device_put` and `device_get`, which are the same on every kind of device. Times leave out imports
and reading audio, and need Linux. Unless `--cold`, a first run compiles the programs.
"""

import argparse
import functools
import importlib
import json
import os
import pkgutil
import subprocess
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from tempfile import TemporaryDirectory
from typing import Any

from jaxnorm.cli.process import tune_process
from jaxnorm.cli.programs import keep_programs

_ENV = dict(os.environ)  # for the first run, which makes the same settings itself
tune_process()
keep_programs()

import jax  # noqa: E402
import numpy as np  # noqa: E402

# What a run imports only when it needs it.
_LATE_IMPORTS = ("scipy.linalg", "scipy.special", "scipy.stats", "matplotlib.backends.backend_svg")

_TOTALS = Counter[str]()
_LOCK, _THREAD = threading.Lock(), threading.local()


def _add(**amounts: float) -> None:
    with _LOCK:
        _TOTALS.update(amounts)


def _bytes(tree: Any, kind: Any) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, kind))


def _dispatch(call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, kwargs))):
        return call(*args, **kwargs)
    _THREAD.traced, started = False, time.thread_time()
    result = call(*args, **kwargs)
    # A CPU may run the program on the caller's thread. A call that had to trace is Python's.
    inline = 0 if _THREAD.traced else time.thread_time() - started
    _add(dispatches=1, up=_bytes((args, kwargs), np.ndarray | np.generic), python=-inline)
    return result


class _Counted:
    """A jitted function that notes each call from the host."""

    def __init__(self, jitted: Any) -> None:
        functools.update_wrapper(self, jitted, updated=())
        self.trace, self.lower, self.eval_shape = jitted.trace, jitted.lower, jitted.eval_shape

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _dispatch(self.__wrapped__, *args, **kwargs)

    def __get__(self, instance: Any, owner: type | None = None) -> Callable[..., Any]:
        return self if instance is None else functools.partial(self, instance)


def _watch_jax() -> None:
    jit, put, get, call = jax.jit, jax.device_put, jax.device_get, jax.stages.Compiled.__call__

    def counted_put(tree: Any, *args: Any, **kwargs: Any) -> Any:
        _add(up=_bytes(tree, np.ndarray | np.generic))
        return put(tree, *args, **kwargs)

    def counted_get(tree: Any) -> Any:
        _add(down=_bytes(tree, jax.Array))
        return get(tree)

    jax.jit = lambda *args, **kwargs: _Counted(jit(*args, **kwargs))
    jax.device_put, jax.device_get = counted_put, counted_get
    jax.stages.Compiled.__call__ = lambda self, *args: _dispatch(call.__get__(self), *args)
    jax.monitoring.register_event_duration_secs_listener(
        lambda *_, **__: setattr(_THREAD, "traced", True)
    )


def _watch_threads() -> None:
    """XLA's own threads are not Python's, so the time of Python's is all the rest."""
    run = threading.Thread.run

    def timed(thread: threading.Thread) -> None:
        try:
            run(thread)
        finally:
            _add(python=time.thread_time())

    threading.Thread.run = timed


def _now() -> Counter[str]:
    totals = _TOTALS.copy()
    totals.update(cpu=time.process_time(), python=time.thread_time())
    return totals


def _set_aside(owner: Any, name: str) -> None:
    function = getattr(owner, name)

    def untimed(*args: Any, **kwargs: Any) -> Any:
        before, result, after = _now(), function(*args, **kwargs), _now()
        _add(**{key: before[key] - after[key] for key in ("cpu", "python")})
        return result

    setattr(owner, name, untimed)


def measure(recipe: str, corpus: str) -> list[dict[str, Any]]:
    """A row for each line of the run's progress, and a last one for the whole."""
    _watch_jax()
    _watch_threads()
    import jaxnorm
    from jaxnorm.experiments import run, splits

    for package in ("jaxnorm.experiments", "jaxnorm.recognizer"):
        for module in pkgutil.walk_packages(sys.modules[package].__path__, f"{package}."):
            importlib.import_module(module.name)
    for name in _LATE_IMPORTS:
        importlib.import_module(name)
    for reader in (run, "inputs_for"), (splits, "data_digest"), (jaxnorm.Speech, "waves"):
        _set_aside(*reader)

    marks = [("start", _now())]
    with TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        mark = lambda line: marks.append((line, _now()))  # noqa: E731
        jaxnorm.run_recipe(recipe, data=corpus, out=out, progress=mark)
    marks.append(("", _now()))
    spans = [*pairwise(marks), (("the whole run", marks[0][1]), marks[-1])]
    keys = "cpu", "python", "dispatches", "up", "down"
    return [
        {"stage": line} | {key: after[key] - before[key] for key in keys}
        for (line, before), (_, after) in spans
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("recipe")
    parser.add_argument("corpus")
    parser.add_argument("--cold", action="store_true", help="with no first run")
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    if not args.cold:
        with TemporaryDirectory() as out:
            command = "-m", "jaxnorm", "run", args.recipe, "--data", args.corpus, "--out", out
            subprocess.run([sys.executable, *command], capture_output=True, check=True, env=_ENV)
    rows = measure(args.recipe, args.corpus)
    if args.json:
        print(json.dumps(rows))
        return
    print(f"{'':48}{'CPU s':>8}{'outside XLA':>13}{'dispatches':>12}{'MB up':>9}{'MB down':>9}")
    for stage, cpu, python, dispatches, up, down in (row.values() for row in rows):
        times = f"{cpu:8.2f}{python / max(cpu, 1e-9):13.0%}"
        print(f"{stage[:48]:48}{times}{dispatches:12}{up / 1e6:9.1f}{down / 1e6:9.1f}")


if __name__ == "__main__":
    main()
