"""The form of the valid calls that `tests/test_bad_input.py` spoils.

Each module in this folder may define `CALLS`, from a public name such as "mvn" or "Affine.apply"
to a `Call`, and `EXEMPT`, from a public name to the reason why it has none. A second call of one
function takes a suffix: "accumulate_moments soft".

The faults follow from the arguments, not from the annotations under test:

- Axes of equal size are taken to be the same axis, so give each its own size above 1.
- An array called `mask` or `weights` weighs the frames; give one wherever it is taken, with no zero
  in its first place. Arrays with an axis of that size hold frames.
- Integers called `states` or `labels` label frames, and may be -1. Floats of that name are
  posteriors. Integers called `classes` or `label` are indices.

A path names an argument or a field, such as "gmm.means", and covers all that lies within it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple


class Call(NamedTuple):
    """A small valid call.

    Attributes:
        arguments: by name, with `self` for a method. Arrays are NumPy's; they and Python floats are
            traced under `jit`, and the rest is static.
        stacked: paths that may take more or fewer leading axes.
        free: paths whose sizes need not agree with any other.
        infinite: paths in which +inf is valid.
        unchecked: paths in which any value is valid.
        refused: further bad values, as (path, value); a number replaces an array's first entry.
        traced: false for a function that runs on the host only.
        shows: whether a result without NaN or infinity reports a fault, in its status.
    """

    arguments: dict[str, Any]
    stacked: tuple[str, ...] = ()
    free: tuple[str, ...] = ()
    infinite: tuple[str, ...] = ()
    unchecked: tuple[str, ...] = ()
    refused: tuple[tuple[str, Any], ...] = ()
    traced: bool = True
    shows: Callable[[Any], bool] | None = None
