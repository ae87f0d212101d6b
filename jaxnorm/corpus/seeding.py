"""Random streams that belong to an utterance, whatever its place in a corpus."""

import hashlib

import numpy as np


def generator(seed: int, *names: str) -> np.random.Generator:
    """The same stream for the same seed and names, in any process."""
    digest = hashlib.blake2b(repr((int(seed), *map(str, names))).encode(), digest_size=16).digest()
    return np.random.default_rng(int.from_bytes(digest, "little"))
