"""Count the dispatches, and the bytes between host and device, in one iteration of training.

python scripts/transfers.py CORPUS

It watches jitted calls, `device_put` and `device_get`, which are the same on every kind of device.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# Each as it happens: dispatches, bytes to the device, and bytes back.
_EVENTS: list[tuple[int, int, int]] = []


def _bytes(tree: Any, kind: Any) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, kind))


class _Counted:
    """A jitted function that notes each call from the host."""

    def __init__(self, jitted: Any) -> None:
        functools.update_wrapper(self, jitted, updated=())
        self.trace, self.lower = jitted.trace, jitted.lower

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, kwargs))):
            _EVENTS.append((1, _bytes((args, kwargs), np.ndarray | np.generic), 0))
        return self.__wrapped__(*args, **kwargs)

    def __get__(self, instance: Any, owner: type | None = None) -> Callable[..., Any]:
        return self if instance is None else functools.partial(self, instance)


def _watch() -> None:
    jit, put, get = jax.jit, jax.device_put, jax.device_get

    def counted_put(tree: Any, *args: Any, **kwargs: Any) -> Any:
        _EVENTS.append((0, _bytes(tree, np.ndarray | np.generic), 0))
        return put(tree, *args, **kwargs)

    def counted_get(tree: Any) -> Any:
        _EVENTS.append((0, 0, _bytes(tree, jax.Array)))
        return get(tree)

    jax.jit = lambda *args, **kwargs: _Counted(jit(*args, **kwargs))
    jax.device_put, jax.device_get = counted_put, counted_get


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("corpus")
    args = parser.parse_args()
    _watch()
    from jaxnorm import run_recipe

    warnings.simplefilter("ignore")
    stages = [{"do": "deltas"}, {"do": "monophones", "alignments": 2}]
    stages += [{"do": "em", "steps": 1}, {"do": "em", "steps": 2}]
    recipe = {"systems": [{"name": "counted", "stages": stages}], "decoding": {"held_out": 0}}
    marks: list[tuple[str, int]] = []
    run_recipe(recipe, data=args.corpus, progress=lambda line: marks.append((line, len(_EVENTS))))
    first = [line.strip() for line, _ in marks].index("em")
    one, two = (np.sum(_EVENTS[marks[at][1] : marks[at + 1][1]], 0) for at in (first, first + 1))
    for name, (calls, sent, back) in ("an EM step", two - one), ("an alignment", 2 * one - two):
        print(f"{name}: {calls} dispatches, {sent / 1e6:.2f} MB there, {back / 1e6:.2f} MB back")


if __name__ == "__main__":
    main()
