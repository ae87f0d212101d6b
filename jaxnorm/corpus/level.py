"""The level of speech while it is active, by method B of ITU-T P.56, which Aurora 2 uses."""

import math

import numpy as np

_SMOOTHING_SECONDS, _HANGOVER_SECONDS = 0.03, 0.2
_MARGIN = 10 ** (15.9 / 20)
# The envelope is smooth, so it is followed at this rate and not at every sample.
_ENVELOPE_RATE = 1000


def active_level(samples: np.ndarray, rate: int) -> float:
    """The root mean square over the time in which someone speaks, so pauses do not lower it.

    Speech is active where its envelope has lately been above a threshold. That threshold is the
    lowest which lies within 15.9 dB of the level that it leads to.
    """
    from scipy.ndimage import maximum_filter1d
    from scipy.signal import lfilter  # slow to import, and seldom needed

    centred = samples - samples.mean()
    step = max(rate // _ENVELOPE_RATE, 1)
    envelope = np.add.reduceat(np.abs(centred), np.arange(0, len(samples), step)) / step
    kept = math.exp(-step / rate / _SMOOTHING_SECONDS)
    for _ in range(2):
        envelope = lfilter([1 - kept], [1, -kept], envelope)
    hangover = round(_HANGOVER_SECONDS * rate / step)
    lately = maximum_filter1d(envelope, hangover, mode="constant", origin=(hangover - 1) // 2)

    thresholds = np.sort(lately)
    active_shares = np.arange(len(thresholds), 0, -1) / len(thresholds)
    levels = centred.std() / np.sqrt(active_shares)
    # A click leads to no such threshold. The first is then taken, under which all time is active.
    return float(levels[np.argmax(levels <= _MARGIN * thresholds)])
