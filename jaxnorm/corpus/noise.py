"""Additive noise and channel filters, defined in hertz and seconds so that they fit any rate."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, TypeVar

import numpy as np
from scipy import fft

from jaxnorm.corpus.level import active_level
from jaxnorm.corpus.seeding import generator
from jaxnorm.errors import InputError, suggest_or_list
from jaxnorm.io.files.limits import MAX_RATE, MIN_RATE

Response = Callable[[np.ndarray], np.ndarray]
Level = Literal["whole", "active"]
Talker = TypeVar("Talker")

_TALKERS, _BABBLE_SOURCES = 6, 64
_LEAST_SNR = -100.0
# Longer than any channel's impulse response, so that filtering by FFT does not wrap around.
_GUARD_SECONDS = 0.05


def _low_pass(hertz: np.ndarray, corner: float, order: int) -> np.ndarray:
    return 1 / np.sqrt(1 + (hertz / corner) ** (2 * order))


def _high_pass(hertz: np.ndarray, corner: float, order: int) -> np.ndarray:
    return (hertz / corner) ** order * _low_pass(hertz, corner, order)


# Amplitude spectra.
_COLOURS: dict[str, Response] = {
    "white": np.ones_like,
    "pink": lambda hertz: 1 / np.sqrt(np.maximum(hertz, 50)),
    "car": lambda hertz: _low_pass(hertz, 200, 1),
    "street": lambda hertz: _high_pass(hertz, 100, 1) * _low_pass(hertz, 1000, 1),
}
_RESPONSES: dict[str, Response] = {
    "telephone": lambda hertz: _high_pass(hertz, 300, 4) * _low_pass(hertz, 3400, 8),
    "muffled": lambda hertz: _low_pass(hertz, 1000, 1),
    "thin": lambda hertz: _high_pass(hertz, 1500, 1),
    "handset": lambda hertz: np.sqrt(np.clip(hertz, 300, 3000) / 1000),
}

NOISES = (*_COLOURS, "babble", "recorded")
CHANNELS = tuple(_RESPONSES)


def corrupt(
    samples: np.ndarray,
    rate: int,
    *,
    key: str = "",
    seed: int = 0,
    noise: str | None = None,
    sources: Sequence[np.ndarray] = (),
    snr: float = 10.0,
    channel: str | None = None,
    level: Level = "whole",
) -> np.ndarray:
    """The waveform with noise added, both heard through a channel.

    The noise depends on `seed`, `key` and its kind alone, so another `snr` only rescales it.

    Args:
        samples: one channel, on any scale.
        rate: its samples in a second.
        key: a name for the utterance. Give each its own, or all get the same noise.
        seed: another gives other noise.
        noise: "white", "pink", "car" or "street", which are synthetic; "recorded", a stretch of one
            of `sources`; or "babble", a mix of six of them.
        sources: for those two, recordings at `rate`. A short one is looped.
        snr: speech power over noise power in decibels, after the channel. Silence gets no noise.
        channel: "telephone", "muffled", "thin" or "handset".
        level: measure the speech's power over the "whole" utterance, or only while it is "active",
            as Aurora 2 does (ITU-T P.56). Long pauses then do not weaken the noise.

    Returns:
        As many float32 samples, which are not clipped.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import corrupt
        >>> tone = np.sin(np.arange(8000))
        >>> added = corrupt(tone, 8000, key="a1", noise="pink", snr=20) - tone
        >>> print(np.round(tone.var() / added.var()))
        100.0
    """
    check_condition(noise, snr, channel, level)
    samples = np.asarray(samples, np.float32)
    if samples.ndim != 1 or not np.isfinite(samples).all():
        raise InputError(f"samples, of shape {samples.shape}, must be one channel of finite values")
    if any(np.ndim(source) != 1 for source in sources):
        raise InputError("sources must be a list of recordings, each with one channel")
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"rate is {rate!r}; it must be from {MIN_RATE} to {MAX_RATE} hertz")
    if not len(samples):
        return samples
    speech = _through(channel, samples, rate)
    if noise is None:
        return speech
    added = _draw(noise, generator(seed, "noise", noise, key), len(samples), rate, sources)
    added = _through(channel, added, rate)
    if (noise_level := float(added.std())) == 0:
        return speech
    speech_level = active_level(speech, rate) if level == "active" else float(speech.std())
    return speech + added * (speech_level / noise_level * 10 ** (-snr / 20))


def babble_talkers(utterances: Sequence[Talker]) -> list[Talker]:
    """A sample of the utterances that is small enough to hold in memory."""
    order = generator(0, "babble").permutation(len(utterances))
    return [utterances[index] for index in order[:_BABBLE_SOURCES]]


def check_condition(noise: str | None, snr: float, channel: str | None, level: str) -> None:
    check_kinds(noise, channel)
    if level not in ("whole", "active"):
        raise InputError(f'level is {level!r}; it must be "whole" or "active"')
    if noise is not None and not snr >= _LEAST_SNR:
        raise InputError(f"snr is {snr}; give decibels from {_LEAST_SNR:g} up")


def check_kinds(noise: str | None, channel: str | None) -> None:
    for what, name, valid in (("noise", noise, NOISES), ("channel", channel, CHANNELS)):
        if name is not None and name not in valid:
            raise InputError(f"there is no {what} {name!r}{suggest_or_list(name, valid)}")


def filtered(samples: np.ndarray, rate: int, response: Response) -> np.ndarray:
    """The waveform through a zero-phase filter with that amplitude response."""
    size = fft.next_fast_len(len(samples) + int(_GUARD_SECONDS * rate), real=True)
    gains = response(fft.rfftfreq(size, 1 / rate).astype(np.float32))
    return fft.irfft(fft.rfft(samples, size) * gains, size)[: len(samples)].astype(np.float32)


def _through(channel: str | None, samples: np.ndarray, rate: int) -> np.ndarray:
    return samples if channel is None else filtered(samples, rate, _RESPONSES[channel])


def _draw(
    noise: str, random: np.random.Generator, length: int, rate: int, sources: Sequence[np.ndarray]
) -> np.ndarray:
    if noise not in _COLOURS:
        talkers = _TALKERS if noise == "babble" else 1
        return np.sum([_stretch(noise, random, length, sources) for _ in range(talkers)], axis=0)
    # The spectrum of white noise is white noise, which saves a transform.
    size = fft.next_fast_len(length, real=True)
    hertz = fft.rfftfreq(size, 1 / rate).astype(np.float32)
    white = random.standard_normal(2 * len(hertz), np.float32).view(np.complex64)
    steady = fft.irfft(white * _COLOURS[noise](hertz), size)[:length]
    if noise != "street":
        return steady
    # Vehicles pass every one to three seconds, and the level swings by 20 dB.
    turns = np.arange(length, dtype=np.float32) / rate / random.uniform(1, 3) + random.random()
    return steady * np.exp(math.log(10) / 2 * np.sin(2 * math.pi * turns))


def _stretch(
    noise: str, random: np.random.Generator, length: int, sources: Sequence[np.ndarray]
) -> np.ndarray:
    """`length` samples of a random source from a random start, looped and at unit power."""
    first = int(random.integers(max(len(sources), 1)))
    for offset in range(len(sources)):
        source = np.asarray(sources[(first + offset) % len(sources)])
        start = random.integers(max(len(source), 1))
        # A stretch that falls in a recording's digital silence starts at its loudest sample.
        for retry in (False, True) if len(source) else ():
            start = np.abs(source).argmax() if retry else start
            turned = np.concatenate([source[start : start + length], source[: min(start, length)]])
            part = np.resize(turned, length).astype(np.float32)
            if not np.isfinite(part).all():
                raise InputError(f"a recording for {noise} noise holds NaN or infinity; remove it")
            if part.any():
                return (part - part.mean()) / (part.std() or 1)
    raise InputError(f"{noise} noise needs recordings that are not silent; give at least one")
