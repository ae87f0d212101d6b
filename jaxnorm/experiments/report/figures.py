"""The figures that a run's results have data for."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxnorm.experiments.table import Json, Row, at_point, shown, verdict_text
from jaxnorm.io.tables.groups import grouped

_COLUMNS, _PANEL_INCHES, _MOST_PANELS = 3, (4.0, 3.0), 24
_MARKERS = "osD^vP*X"
_EIGENVALUES = 20
_VERDICT_COLOURS = {"confirmed": "C2", "contradicted": "C3", "not resolved": "C0"}
WER = "word error rate (%)"


class Section(NamedTuple):
    title: str
    explanation: str
    figure: Figure


def sections(results: Json) -> Iterator[Section]:
    rows, systems = results["rows"], results["systems"]
    final = [row for row in rows if "series" not in row]
    yield from _forest(results.get("claims", []))
    yield from _intervals(final)
    yield from _against_snr(final)
    yield from _sweeps(shown(final))
    yield from _iterations(shown(rows))
    yield from _held_out(shown(final))
    yield from _normalizers(systems)
    yield from _eigenvalues(systems)


def _panels(count: int, height: float = _PANEL_INCHES[1]) -> tuple[Figure, list[Axes]]:
    count = min(count, _MOST_PANELS)
    columns = 2 if count == 4 else min(count, _COLUMNS)
    lines, width = math.ceil(count / columns), _PANEL_INCHES[0] * (columns + (columns < _COLUMNS))
    figure = Figure(figsize=(width, height * lines), layout="constrained")
    panels = [figure.add_subplot(lines, columns, index + 1) for index in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, panels


def _style(index: int) -> Json:
    return {"color": f"C{index % 10}", "marker": _MARKERS[index % len(_MARKERS)], "markersize": 4}


def _legend(figure: Figure) -> None:
    lines = {str(line.get_label()): line for panel in figure.axes for line in panel.get_lines()}
    figure.legend(lines.values(), lines, loc="outside right upper", frameon=False, fontsize="small")


def _label(row: Row, without: str = "") -> str:
    rest = {key: value for key, value in row["sweep"].items() if key != without}
    return at_point(row["system"], rest)


def _ends(row: Row) -> list[float]:
    return row["interval"] or [row["wer"]] * 2


def _curves(panels: dict[str, list[Row]], key: str, x: Callable[[Row], Any], name: str) -> Figure:
    """In each panel, a line with its interval for each system."""
    figure, axes = _panels(len(panels))
    order = list(dict.fromkeys(_label(row, key) for rows in panels.values() for row in rows))
    for panel, (title, rows) in zip(axes, panels.items(), strict=False):
        numeric = all(type(x(row)) in (int, float) for row in rows)
        for label, points in grouped(rows, lambda row: _label(row, key)).items():
            line = sorted(points, key=x) if numeric else points
            xs = [x(row) if numeric else str(x(row)) for row in line]
            style = _style(order.index(label))
            panel.plot(xs, [row["wer"] for row in line], label=label, **style)
            low, high = zip(*map(_ends, line), strict=True)
            panel.fill_between(xs, low, high, color=style["color"], alpha=0.08, linewidth=0)
        values = sorted({x(row) for row in rows}) if numeric else []
        if values and values[0] > 0 and values[-1] >= 10 * values[0]:
            panel.set_xscale("log")
            panel.minorticks_off()
        if 0 < len(values) <= 8:
            panel.set_xticks(values, [f"{value:g}" for value in values])
        panel.set(title=title, xlabel=name, ylabel=WER)
    _legend(figure)
    return figure


def _forest(claims: Sequence[Json]) -> Iterator[Section]:
    """Changes are relative, since a paper's error rates are at another level than ours."""
    if not (claims := [claim for claim in claims if claim["baseline_wer"]]):
        return
    figure, (panel,) = _panels(1, 1.2 + 0.4 * len(claims))
    for place, claim in enumerate(claims):
        scale = 100 / claim["baseline_wer"]
        colour = _VERDICT_COLOURS.get(claim["verdict"], "grey")
        if claim["interval"]:
            panel.hlines(place, *(scale * end for end in claim["interval"]), color=colour)
        panel.plot(scale * claim["difference"], place, "o", color=colour, label=verdict_text(claim))
        if paper := claim["paper"]:
            change = 100 * (paper["wer"] / paper["baseline_wer"] - 1)
            panel.plot(change, place, "D", color="black", fillstyle="none", label="the paper")
    _legend(figure)
    panel.axvline(0, color="black", linewidth=0.6)
    panel.set_yticks(range(len(claims)), [textwrap.fill(claim["claim"], 45) for claim in claims])
    panel.set(xlabel="change in errors (% of the baseline's)", ylim=(len(claims) - 0.5, -0.5))
    yield Section(
        "Claims", "Left of the line, a system makes fewer errors than its baseline.", figure
    )


def _intervals(rows: Sequence[Row]) -> Iterator[Section]:
    panels = grouped((row for row in shown(rows) if not row["sweep"]), lambda row: row["condition"])
    if not panels:
        return
    figure, axes = _panels(len(panels), 1 + 0.25 * max(map(len, panels.values())))
    for panel, (condition, systems) in zip(axes, panels.items(), strict=False):
        places = range(len(systems))
        panel.hlines(places, *zip(*map(_ends, systems), strict=True))
        panel.plot([row["wer"] for row in systems], places, "o")
        panel.set_yticks(places, [row["system"] for row in systems])
        panel.set(title=condition, xlabel=WER, ylim=(len(systems) - 0.5, -0.5))
    text = "Two systems can differ significantly although their intervals overlap; see the table."
    yield Section("Error rates", text, figure)


def _against_snr(rows: Sequence[Row]) -> Iterator[Section]:
    noisy = grouped(
        (row for row in rows if "snr" in row),
        lambda row: ", ".join(
            filter(None, (row.get("recording", row["noise"]), row.get("channel")))
        ),
    )
    panels = {name: part for name, part in noisy.items() if len({row["snr"] for row in part}) > 1}
    if panels:
        figure = _curves(panels, "snr", lambda row: row["snr"], "signal-to-noise ratio (dB)")
        yield Section("Against noise", "Bands are 95% intervals.", figure)


def _sweeps(rows: Sequence[Row]) -> Iterator[Section]:
    for key in dict.fromkeys(key for row in rows for key in row["sweep"] if key != "snr"):
        panels = grouped((row for row in rows if key in row["sweep"]), lambda row: row["condition"])
        figure = _curves(panels, key, lambda row, key=key: row["sweep"][key], key)  # type: ignore[misc]
        yield Section(f"Sweep over {key}", "Bands are 95% intervals.", figure)


def _iterations(rows: Sequence[Row]) -> Iterator[Section]:
    rows = [row for row in rows if "series" in row and row["condition"] == rows[0]["condition"]]
    if not rows:
        return
    criteria = list(dict.fromkeys(row["criterion"] for row in rows))
    figure, axes = _panels(len(criteria) + 1)
    series = grouped(rows, lambda row: at_point(row["series"], row["sweep"]))
    for index, (label, line) in enumerate(series.items()):
        steps, criterion = [row["iteration"] for row in line], line[0]["criterion"]
        for panel, key in ((axes[criteria.index(criterion)], "objective"), (axes[-1], "wer")):
            panel.plot(steps, [row[key] for row in line], label=label, **_style(index))
            panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
            panel.set(xlabel="iteration", ylabel=WER if key == "wer" else f"{criterion} per frame")
    _legend(figure)
    text = f"The objective on the training speakers, and the test errors ({rows[0]['condition']})."
    yield Section("By iteration", text, figure)


def _held_out(rows: Sequence[Row]) -> Iterator[Section]:
    series = {_label(row): row["held_out_wers"] for row in rows if "held_out_wers" in row}
    if not series:
        return
    figure, (panel,) = _panels(1)
    for index, (label, rates) in enumerate(series.items()):
        panel.plot(rates, label=label, **_style(index))
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    panel.set(xlabel="iteration", ylabel=WER)
    _legend(figure)
    yield Section("Where to stop", "The held-out errors, which choose the last iteration.", figure)


def _normalizers(systems: Sequence[Json]) -> Iterator[Section]:
    by_method = grouped(
        (s for s in systems if "normalizer" in s), lambda s: s["normalizer"]["method"]
    )
    found = [alike[0]["normalizer"] for alike in by_method.values()]
    if not found:
        return
    figure, axes = _panels(3 * len(found), 2.2)
    for index, normalizer in enumerate(found):
        before, curve, after = axes[3 * index : 3 * index + 3]
        for panel, name in ((before, "before"), (after, "after")):
            panel.fill_between(normalizer[name][0], normalizer[name][1], step="mid", alpha=0.6)
            panel.set(title=f"{name} {normalizer['method']}", ylabel="density")
        curve.plot(*normalizer["curve"], ".-", markersize=3)
        curve.set(title="the map", xlabel="before", ylabel="after")
    text = f"The first feature of speaker {found[0]['speaker']} ({found[0]['condition']})."
    yield Section("What the normalizers do", text, figure)


def _eigenvalues(systems: Sequence[Json]) -> Iterator[Section]:
    found = grouped((s for s in systems if "eigenvalues" in s), lambda s: tuple(s["eigenvalues"]))
    if not found:
        return
    figure, (panel,) = _panels(1)
    for index, (system, *_) in enumerate(found.values()):
        for key, style, note in (
            ("eigenvalues", "o-", ""),
            ("normalized_eigenvalues", ":", ", ideal"),
        ):
            values = system[key][:_EIGENVALUES]
            places = range(1, len(values) + 1)
            panel.plot(
                places, values, style, color=f"C{index % 10}", label=system["name"] + note, ms=3
            )
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    panel.set(xlabel="direction", ylabel="total over within-class variance")
    _legend(figure)
    text = "Dotted lines show ideal normalization, in which all speakers have the same class means."
    yield Section("LDA eigenvalues", text, figure)
