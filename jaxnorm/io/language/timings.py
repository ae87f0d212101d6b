"""Labels with times, as NIST CTM lines and as Praat TextGrids."""

from collections.abc import Mapping, Sequence

Spans = Sequence[tuple[str, float, float]]


def format_ctm(key: str, spans: Spans, confidences: Sequence[float | None]) -> str:
    """A span's confidence, if it has one, is the sixth field."""
    lines = []
    for (label, start, end), confidence in zip(spans, confidences, strict=True):
        rest = "" if confidence is None else f" {confidence:.3f}"
        lines.append(f"{key} 1 {start:.3f} {end - start:.3f} {label}{rest}\n")
    return "".join(lines)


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
