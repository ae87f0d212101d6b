"""Cepstra that outlive a workspace, so that systems which hear the same audio read it once."""

import numpy as np
from jaxtyping import Float

Cepstra = Float[np.ndarray, "frames dims"]
# An audio source, with every setting that its cepstra depend on.
Sound = tuple[object, ...]


class KeptCepstra:
    """Once it is full it keeps what it has.

    Every system goes through the test set in the same order, so dropping the oldest entries would
    drop each one just before it is needed.
    """

    def __init__(self, room_bytes: int) -> None:
        self._room = room_bytes
        self._kept: dict[Sound, Cepstra] = {}

    def get(self, sound: Sound) -> Cepstra | None:
        return self._kept.get(sound)

    def keep(self, sound: Sound, cepstra: Cepstra) -> None:
        if cepstra.nbytes <= self._room:
            self._kept[sound] = cepstra.copy()  # a view would hold on to its whole batch
            self._room -= cepstra.nbytes
