"""Index arithmetic on the host, for lists of different lengths that lie end to end."""

import numpy as np
from jaxtyping import Int

Pairs = tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]


def ranks_in_runs(sizes: Int[np.ndarray, " runs"]) -> Int[np.ndarray, " items"]:
    """0, 1, ... within each of some runs that lie end to end."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def join_sorted(keys: Int[np.ndarray, " left"], rising: Int[np.ndarray, " right"]) -> Pairs:
    """Every pair of places at which `keys` and `rising` are equal, in the order of the keys."""
    first = rising.searchsorted(keys)
    counts = rising.searchsorted(keys, side="right") - first
    left = np.arange(len(keys)).repeat(counts)
    return left, first[left] + ranks_in_runs(counts)


def join(keys: Int[np.ndarray, " left"], others: Int[np.ndarray, " right"]) -> Pairs:
    """`join_sorted`, for `others` in any order."""
    order = others.argsort(kind="stable")
    left, right = join_sorted(keys, others[order])
    return left, order[right]


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, Int[np.ndarray, " rows"]]:
    """The distinct rows of a table of small whole numbers, and which of them each row is.

    Packing them into single numbers is many times as fast as `np.unique` along an axis.
    """
    keys, base = np.zeros(len(rows), np.int64), int(rows.max(initial=0)) + 1
    for column in rows.T:
        if keys.max(initial=0) >= 2**62 // base:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    return rows[firsts], which
