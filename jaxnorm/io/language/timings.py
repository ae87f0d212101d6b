"""Labels with times, as NIST CTM lines and as Praat TextGrids."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

Spans = Sequence[tuple[str, float, float]]


class CtmLine(NamedTuple):
    """Lines sort as sclite needs them. A confidence, if there is one, is the sixth field."""

    recording: str
    channel: str
    start: float
    duration: float
    label: str
    confidence: str

    def __str__(self) -> str:
        times = f"{self.start:.3f} {self.duration:.3f}"
        return f"{self.recording} {self.channel} {times} {self.label} {self.confidence}".rstrip()


def ctm_lines(
    place: tuple[str, str, float], spans: Spans, confidences: Sequence[float | None]
) -> list[CtmLine]:
    """`place` is the recording, its channel, and the time there from which the spans count."""
    recording, channel, offset = place
    return [
        CtmLine(
            recording, channel, offset + start, end - start, label, "" if c is None else f"{c:.3f}"
        )
        for (label, start, end), c in zip(spans, confidences, strict=True)
    ]


def format_textgrid(tiers: Mapping[str, Spans], duration: float) -> str:
    """Praat's long text format. Gaps become intervals with no text, as Praat requires."""
    duration = max(duration, 0.001)  # Praat refuses a grid of no length
    extent = ["xmin = 0", f"xmax = {duration}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, spans) in enumerate(tiers.items(), 1):
        intervals, reached = [], 0.0
        for label, start, end in (*spans, ("", duration, duration)):
            intervals += [("", reached, start), (label, start, end)]
            reached = end
        intervals = [(label, start, end) for label, start, end in intervals if end > start]
        tier = ['class = "IntervalTier"', f"name = {_quoted(name)}", *extent]
        tier.append(f"intervals: size = {len(intervals)}")
        for index, (label, start, end) in enumerate(intervals, 1):
            fields = f"xmin = {start}", f"xmax = {end}", f"text = {_quoted(label)}"
            tier += [f"intervals [{index}]:", *(f"    {field}" for field in fields)]
        lines += [f"    item [{number}]:", *(f"        {line}" for line in tier)]
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
