"""The files of a run."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxnorm.experiments.report.page import render_report
from jaxnorm.experiments.rows import Entry
from jaxnorm.experiments.table import Json, point_label
from jaxnorm.io.files.atomic import atomic_write

_COLUMNS = (
    *("system", "condition", "sweep", "errors", "words", "wer", "low", "high"),
    *("insertions", "deletions", "substitutions"),
    *("baseline", "difference", "difference_low", "difference_high"),
    *("lm_weight", "word_penalty", "held_out_wer", "iteration", "objective", "log_likelihood"),
)


def write_outputs(folder: Path, results: Json, entries: Sequence[Entry]) -> None:
    """results.json comes last: where it is new, the other files are too."""
    rows = results["rows"]
    speakers = (
        (row["system"], row["condition"], point_label(row["sweep"]), name, *counts.values())
        for row in rows
        for name, counts in row["speakers"].items()
    )
    hypotheses = (
        (e.system, e.condition.label, point_label(e.sweep), u.key, " ".join(u.words or ()), heard)
        for e in entries
        for u, heard, *_ in e.scored
    )
    files = {
        "results.csv": _csv(_COLUMNS, map(_flat, rows)),
        "speakers.csv": _csv((*_COLUMNS[:3], "speaker", "errors", "words", "wer"), speakers),
        "hypotheses.csv": _csv((*_COLUMNS[:3], "key", "reference", "hypothesis"), hypotheses),
        "report.html": render_report(results),
        "results.json": json.dumps(results, indent=1, ensure_ascii=False) + "\n",
    }
    for name, text in files.items():
        with atomic_write(folder / name) as file:
            file.write(text.encode(errors="backslashreplace"))


def _flat(row: Json) -> list[object]:
    flat = row | dict(zip(("low", "high"), row["interval"] or (), strict=False))
    flat["sweep"] = point_label(row["sweep"])
    if versus := row.get("versus"):
        flat |= {"baseline": versus["system"], "difference": versus["difference"]}
        flat["difference_low"], flat["difference_high"] = versus["interval"] or (None, None)
    return [flat.get(column) for column in _COLUMNS]


def _csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(header)
    writer.writerows([_inert(cell) for cell in row] for row in rows)
    return text.getvalue()


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula, behind an apostrophe."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell
