"""A source-filter voice: glottal pulses and noise, shaped by moving formants."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage

RATE = 8000
PAUSE = "pause"

_HOP = 80
_FFT = 256
_HERTZ = fft.rfftfreq(_FFT, 1 / RATE).astype(np.float32)[None]
_BANDWIDTHS = (90, 120, 170, 250)
_FOURTH_FORMANT = 3500
_COARTICULATION_FRAMES = 2.0
_OFF = -70

# Each phone is a sequence of targets:
# (10 ms frames, F1, F2, F3, voicing in dB, frication in dB, centre of the frication).
_PHONES: dict[str, list[tuple[float, ...]]] = {
    PAUSE: [(18, 500, 1500, 2500, _OFF, _OFF, 2500)],
    "IY": [(12, 280, 2250, 2950, 0, _OFF, 2500)],
    "IH": [(9, 400, 1950, 2550, 0, _OFF, 2500)],
    "EH": [(10, 540, 1800, 2480, 0, _OFF, 2500)],
    "AH": [(9, 620, 1220, 2450, 0, _OFF, 2500)],
    "AO": [(13, 560, 860, 2420, 0, _OFF, 2500)],
    "UW": [(14, 320, 950, 2250, 0, _OFF, 2500)],
    "EY": [(8, 500, 1900, 2500, 0, _OFF, 2500), (7, 340, 2200, 2750, -2, _OFF, 2500)],
    "AY": [(10, 720, 1200, 2450, 0, _OFF, 2500), (7, 430, 1900, 2550, -2, _OFF, 2500)],
    "OW": [(9, 560, 1050, 2400, 0, _OFF, 2500), (8, 400, 830, 2350, -2, _OFF, 2500)],
    "W": [(7, 310, 650, 2200, -6, _OFF, 2500)],
    "R": [(7, 360, 1100, 1500, -4, _OFF, 2500)],
    "N": [(7, 260, 1500, 2600, -9, _OFF, 2500)],
    "V": [(6, 250, 1100, 2200, -14, -26, 2400)],
    "Z": [(8, 250, 1600, 2600, -14, -15, 3600)],
    "F": [(9, 350, 1100, 2200, _OFF, -22, 2400)],
    "TH": [(9, 350, 1450, 2600, _OFF, -23, 3000)],
    "S": [(10, 350, 1600, 2600, _OFF, -11, 3600)],
    "T": [(4, 350, 1700, 2650, _OFF, _OFF, 3200), (4, 400, 1700, 2650, _OFF, -12, 3200)],
    "K": [(4, 300, 1900, 2400, _OFF, _OFF, 1900), (4, 350, 1900, 2400, _OFF, -13, 1900)],
    "G": [(4, 220, 1700, 2300, -22, _OFF, 1700), (3, 280, 1700, 2300, -10, -15, 1700)],
}


class Voice(NamedTuple):
    """`formants` scales F1 to F4. A short vocal tract raises all four; an accent moves each."""

    formants: Float[np.ndarray, "4"]
    pitch: float
    tempo: float


def speak(phones: Sequence[str], voice: Voice, random: np.random.Generator) -> np.ndarray:
    """The phones as samples at `RATE`, at an arbitrary level. No two calls sound the same."""
    formants, voicing, frication, centre = _tracks(phones, voice, random)
    tract = np.ones((len(formants), _HERTZ.size), np.float32)
    for formant, bandwidth in zip(formants.T[..., None], _BANDWIDTHS, strict=True):
        ratio = np.square(_HERTZ / formant)
        tract *= np.square(1 - ratio) + ratio * np.square(bandwidth / formant)
    # The glottis and the lips together fall by 6 dB an octave.
    voiced = voicing / np.sqrt(tract * (1 + np.square(_HERTZ / 300)))
    hissed = 2 * frication / (1 + np.square((_HERTZ - centre) / 700))
    pulses = _pulses(len(formants), voice.pitch, random)
    breath = random.standard_normal(len(pulses), np.float32)
    return _overlap_add(_analyse(pulses + 0.1 * breath) * voiced + _analyse(breath) * hissed)


def _tracks(phones: Sequence[str], voice: Voice, random: np.random.Generator) -> list[np.ndarray]:
    """Formants, source amplitudes and the frication's centre, frame by frame."""
    targets = np.array([target for phone in phones for target in _PHONES[phone]], np.float32)
    frames = targets[:, 0] / voice.tempo * random.lognormal(0, 0.2, len(targets))
    hertz = np.insert(targets[:, [1, 2, 3, 6]], 3, _FOURTH_FORMANT, axis=1)
    hertz *= voice.formants[[0, 1, 2, 3, 3]] * random.lognormal(0, 0.05, hertz.shape)
    levels = 10 ** ((targets[:, 4:6] + random.normal(0, 2, (len(targets), 2))) / 20)
    held = np.maximum(np.rint(frames), 3).astype(int)
    # The articulators are slow, so that each phone bends its neighbours; the sources switch fast.
    hertz = ndimage.gaussian_filter1d(np.repeat(hertz, held, 0), _COARTICULATION_FRAMES, axis=0)
    levels = ndimage.gaussian_filter1d(np.repeat(levels, held, 0), 0.7, axis=0).astype(np.float32)
    return [hertz[:, :4], levels[:, :1], levels[:, 1:], hertz[:, 4:]]


def _pulses(frames: int, pitch: float, random: np.random.Generator) -> np.ndarray:
    """A pulse train of unit power, whose pitch wanders and falls through the utterance."""
    time = np.linspace(0, 1, (frames + 1) * _HOP)
    contour = np.linspace(0.1, -0.1, 8) + random.normal(0, 0.06, 8)
    cycles = np.cumsum(np.interp(time, np.linspace(0, 1, 8), pitch / RATE * np.exp(contour)))
    return (np.diff(np.floor(cycles), prepend=0) * np.sqrt(RATE / pitch)).astype(np.float32)


def _analyse(source: np.ndarray) -> np.ndarray:
    """Spectra of half-overlapping frames, with room on both sides for the filter to ring."""
    frames = np.lib.stride_tricks.sliding_window_view(source, 2 * _HOP)[::_HOP]
    taper = np.hanning(2 * _HOP + 1)[:-1].astype(np.float32)
    return fft.rfft(np.pad(frames * taper, ((0, 0), (_FFT // 2 - _HOP,) * 2)))


def _overlap_add(spectra: np.ndarray) -> np.ndarray:
    spans = -(-_FFT // _HOP)
    frames = np.pad(fft.irfft(spectra), ((0, 0), (0, spans * _HOP - _FFT)))
    total = np.zeros((len(frames) + spans - 1, _HOP), np.float32)
    for span, part in enumerate(np.split(frames, spans, axis=1)):
        total[span : span + len(frames)] += part
    return total.ravel()
