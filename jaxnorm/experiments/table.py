"""The results as text, for the terminal and the report alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import msgspec

# A table of results.json, such as one of its rows.
Json = dict[str, Any]
Row = Json


CLAIMS_NOTE = (
    "A claim is confirmed or contradicted if the whole interval of its difference lies on one side "
    "of zero, or of its margin. Otherwise it is inconclusive: the data allow either outcome. "
    "The intervals are widened so that all of them together are right 95% of the time."
)


def as_json(settings: object) -> Json:
    """What JSON cannot hold, such as a user's function, is written as it prints."""
    return msgspec.json.decode(msgspec.json.encode(settings, enc_hook=repr))


def point_label(values: Mapping[str, object]) -> str:
    return " ".join(f"{key}={value}" for key, value in values.items())


def at_point(name: str, values: Mapping[str, object]) -> str:
    """A system or condition at a point of a sweep, such as "sat seconds=5"."""
    return f"{name} {point_label(values)}".strip()


def caption(results: Json) -> str:
    corpus, folds = results["corpus"], results["config"]["folds"]
    name = "synthetic speech" if corpus["synthetic"] else corpus["name"]
    scored = f"{corpus['test']['speakers']} test speakers"
    if folds:
        scored = f"{folds}-fold cross-validation over {corpus['train']['speakers']} speakers"
    if (seeds := results["config"].get("seeds", 1)) > 1:
        scored += f", {seeds} seeds"
    return f"{results['recipe']} on {name}, {scored}: word error rate in percent, 95% intervals"


def verdict(row: Row) -> int:
    """-1 or 1 where the paired interval shows fewer or more errors than the baseline, else 0."""
    low, high = row.get("versus", {}).get("interval") or (0, 0)
    return (low > 0) - (high < 0)


def _brackets(interval: Sequence[float] | None, form: str) -> str:
    """One speaker has no interval."""
    return f"[{interval[0]:{form}}, {interval[1]:{form}}]" if interval else ""


def difference_text(comparison: Json) -> str:
    return f"{comparison['difference']:+.2f} {_brackets(comparison['interval'], '+.1f')}".strip()


def _versus(row: Row) -> str:
    return difference_text(row["versus"]) + ("*" if verdict(row) else " ")


# The heading of each column, the key that a row needs for it, and its text.
_COLUMNS: list[tuple[str, str, Callable[[Row], str]]] = [
    ("system", "system", lambda row: at_point(row["system"], row["sweep"])),
    ("condition", "condition", lambda row: row["condition"]),
    ("WER", "wer", lambda row: f"{row['wer']:.2f}"),
    ("interval", "interval", lambda row: _brackets(row["interval"], ".1f")),
    ("ins/del/sub", "errors", lambda row: "{insertions}/{deletions}/{substitutions}".format(**row)),
    ("difference", "versus", _versus),
    ("compared with", "versus", lambda row: row["versus"]["system"]),
    ("iteration", "iteration", lambda row: f"{row['iteration']:.3g}"),
    ("objective", "objective", lambda row: f"{row['objective']:.5f}"),
    ("log-lik.", "log_likelihood", lambda row: f"{row['log_likelihood']:.2f}"),
]


def shown(rows: Sequence[Row]) -> list[Row]:
    """The rows to show. A condition that belongs to a group is shown only in its group's row."""
    return [row for row in rows if "groups" not in row]


def table(rows: Sequence[Row]) -> list[list[str]]:
    """A header, then the cells of the rows that are shown. A star marks a real difference."""
    rows = shown(rows)
    columns = [column for column in _COLUMNS if any(column[1] in row for row in rows)]
    cells = [[text(row) if key in row else "" for _, key, text in columns] for row in rows]
    return [[heading for heading, _, _ in columns], *cells]


def relative_change(before: float, after: float) -> str:
    return f"{100 * (after / before - 1):+.1f}%" if before else ""


def verdict_text(claim: Json) -> str:
    """results.json keeps the words of its format, which are less plain."""
    return "inconclusive" if claim["verdict"] == "not resolved" else claim["verdict"]


def claims_table(claims: Sequence[Json]) -> list[list[str]]:
    """A header, then the cells of each claim."""
    header = ["claim", "condition", "baseline WER", "system WER", "difference"]
    cells = [[*header, "change in errors", "in the paper", "verdict"]]
    for claim in claims:
        paper = claim["paper"]
        cells.append(
            [
                claim["claim"],
                at_point(claim["condition"], claim["sweep"]),
                f"{claim['baseline_wer']:.2f}",
                f"{claim['wer']:.2f}",
                difference_text(claim),
                relative_change(claim["baseline_wer"], claim["wer"]),
                relative_change(paper["baseline_wer"], paper["wer"]) if paper else "",
                verdict_text(claim),
            ]
        )
    return cells
