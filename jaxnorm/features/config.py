"""The settings of the front end. They are in hertz and milliseconds, so they fit any rate."""

import math
from typing import Literal

import msgspec

from jaxnorm.errors import InputError, warn

KINDS = ("mfcc", "plp", "fbank")
_CEPSTRA, _LIFTER = 13, 22.0


class FeatureConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Kaldi's defaults, but with no dither and with C0 in place of the energy.

    Attributes:
        kind: "fbank" for log filter outputs, "mfcc" for their DCT, or "plp".
        frame_length_ms: the length of a frame.
        frame_shift_ms: the time from one frame to the next.
        preemphasis: the p of x_t - p x_(t-1).
        bins: the number of mel filters.
        cepstra: the number of cepstra, C0 included. PLP's model has order `cepstra - 1`.
        low_hz: the bottom of the filterbank.
        high_hz: the top of the filterbank; zero or less counts down from the Nyquist frequency.
        lifter: the L of the weights 1 + L sin(pi n / L) / 2 on the cepstra; 0 for none.
        use_energy: put the frame's log energy in place of C0, or before the filterbank.
        dither: the deviation of added Gaussian noise, on the scale of 16-bit samples.
        subtract_noise: subtract the mean spectrum of each utterance's quietest frames or, if
            "tracked", a noise spectrum that follows its pauses.
    """

    kind: Literal["mfcc", "plp", "fbank"] = "mfcc"
    frame_length_ms: float = 25.0
    frame_shift_ms: float = 10.0
    preemphasis: float = 0.97
    bins: int = 23
    cepstra: int = _CEPSTRA
    low_hz: float = 20.0
    high_hz: float = 0.0
    lifter: float = _LIFTER
    use_energy: bool = False
    dither: float = 0.0
    subtract_noise: bool | Literal["tracked"] = False

    def __post_init__(self) -> None:
        rules = {
            "kind": (self.kind in KINDS, f"one of {', '.join(KINDS)}"),
            "frame_length_ms": (0 < self.frame_length_ms <= 1000, "above 0 and at most 1000"),
            "frame_shift_ms": (
                self.frame_length_ms / 100 <= self.frame_shift_ms <= 1000,
                "from a hundredth of the frame length to 1000",
            ),
            "preemphasis": (0 <= self.preemphasis <= 1, "from 0 to 1"),
            "bins": (3 <= self.bins <= 512, "from 3 to 512"),
            "cepstra": (
                self.kind == "fbank" or 2 <= self.cepstra <= self.bins,
                f"from 2 to the number of bins ({self.bins})",
            ),
            "low_hz": (0 <= self.low_hz < math.inf, "0 or more"),
            "high_hz": (math.isfinite(self.high_hz), "finite"),
            "lifter": (0 <= self.lifter < math.inf, "0 or more"),
            "dither": (0 <= self.dither < math.inf, "0 or more"),
            "subtract_noise": (
                self.subtract_noise in (False, True, None, "tracked"),
                'true, false or "tracked"',
            ),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(f"{name} is {getattr(self, name)!r}; it must be {wanted}")
        # Not an error, as a stored system may hold such settings.
        if self.kind == "fbank" and (self.cepstra, self.lifter) != (_CEPSTRA, _LIFTER):
            warn("fbank has no cepstra, so cepstra and lifter have no effect; bins sets its width")

    @property
    def dims(self) -> int:
        return self.bins + self.use_energy if self.kind == "fbank" else self.cepstra

    def window(self, rate: int) -> int:
        """The samples in a frame."""
        return int(rate * self.frame_length_ms / 1000)

    def shift(self, rate: int) -> int:
        """The samples from one frame to the next."""
        return int(rate * self.frame_shift_ms / 1000)

    def frames(self, samples: int, rate: int) -> int:
        """The whole frames in that many samples."""
        return max(0, 1 + (samples - self.window(rate)) // self.shift(rate))

    def band(self, rate: int) -> tuple[float, float]:
        """The edges of the filterbank in hertz."""
        return self.low_hz, self.high_hz if self.high_hz > 0 else rate / 2 + self.high_hz

    def check_rate(self, rate: int) -> None:
        if self.window(rate) < 2 or self.shift(rate) < 1:
            raise InputError(
                f"frames of {self.frame_length_ms} ms every {self.frame_shift_ms} ms hold too few "
                f"samples at {rate} Hz; lengthen them, or check the sample rate"
            )
        low, high = self.band(rate)
        if not low < high <= rate / 2:
            raise InputError(
                f"a filterbank from {low:g} to {high:g} Hz does not fit audio sampled at "
                f"{rate} Hz; set low_hz and high_hz between 0 and {rate / 2:g}"
            )
