"""Write the manual's tables and figures from the results.json of runs.

python scripts/tables.py RUNS [PAGE ...]

In a page, `<!-- table KIND RUN -->` and `<!-- end -->` enclose a table of `RUNS/RUN/results.json`.
A table whose run is missing is named and left as it is. The papers' claims are gathered in
docs/claims.json, so that the README's table and the forest plot outlive the other recipes' runs.
"""

import argparse
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxnorm.experiments.report.figures import sections
from jaxnorm.experiments.table import Json, claims_table, point_label, shown, table
from jaxnorm.io.files.atomic import atomic_write

ROOT = Path(__file__).parents[1]
GATHERED = ROOT / "docs/claims.json"
CORPUS = "speechocean762"
BLOCK = re.compile(r"(<!-- table (\S+) (\S+) -->\n).*?(<!-- end -->)", re.S)
Cells = list[list[str]]

# Each paper, its recipe and the start of the claims that it is known for.
HEADLINES = [
    ("Gaussianization", "gaussianization", "Gaussianization beats the baseline"),
    ("Double Gaussian", "double-gaussian", "clean training: the double Gaussian beats MVN"),
    ("Speaker-normalized LDA", "normalized-lda", "SAT before LDA helps after AD2"),
    ("DLLT and DSAT", "dllt", "DLLT beats MLLT, at 250 frames a Gaussian"),
    ("Gaussian similarity analysis", "gsa", "GSA adds to MLLR"),
]
# Each figure's file, its run and its section of that run's report.
FIGURES = [
    ("gaussianization.png", f"{CORPUS}/gaussianization", "What the normalizers do"),
    ("eigenvalues.png", f"{CORPUS}/normalized-lda", "LDA eigenvalues"),
    ("ablation.png", "an4/ablation", "Sweep over seconds"),
]
SHOWN_SPEAKERS = 12


def read(run: Path) -> Json:
    return json.loads((run / "results.json").read_text(encoding="utf-8"))


def columns(cells: Cells, *wanted: str) -> Cells:
    """Those of the wanted columns that are there, and not empty."""
    kept = [own for own in zip(*cells, strict=True) if own[0] in wanted and any(own[1:])]
    return [list(row) for row in zip(*kept, strict=True)]


def finding(claim: Json) -> str:
    """A gain that did not appear comes with the largest that the interval allows."""
    if claim["verdict"] != "not resolved" or claim["margin"] or not claim["interval"]:
        return claim["verdict"]
    return f"not resolved: the gain is at most {-claim['interval'][0]:.1f}"


def gathered(runs: Path) -> dict[str, list[Json]]:
    """Each paper recipe's claims: from its run if that is there, and otherwise as last written."""
    earlier = json.loads(GATHERED.read_text(encoding="utf-8")) if GATHERED.exists() else {}
    found = {path.parent.name: read(path.parent)["claims"] for path in runs.glob("*/results.json")}
    papers = {name: [own for own in each if own["paper"]] for name, each in found.items()}
    return dict(sorted((earlier | {name: own for name, own in papers.items() if own}).items()))


def claims(run: Path) -> Cells:
    return _claims(read(run)["claims"])


def _claims(judged: list[Json]) -> Cells:
    found = [own | {"verdict": finding(own)} for own in judged]
    wanted = "claim", "WER", "difference", "detectable", "paper", "verdict"
    return columns(claims_table(found), *wanted)


def headlines(runs: Path) -> Cells:
    cells = [["paper", "its claim", "its WER", "ours", "difference", "verdict"]]
    judged = gathered(runs)
    for paper, recipe, claim in HEADLINES:
        if recipe not in judged:
            cells.append([paper, claim, "", "", "", f"not yet run on {runs.name}"])
            continue
        _, *rows = _claims(judged[recipe])
        _, ours, difference, _, theirs, verdict = next(row for row in rows if row[0] == claim)
        cells.append([paper, claim, theirs, ours, difference, verdict])
    return cells


def label(row: Json) -> str:
    sweep = {key.rpartition(".")[2]: value for key, value in row["sweep"].items()}
    return f"{row['system']} {point_label(sweep)}".strip()


def systems(run: Path) -> Cells:
    """Under one condition: each system's size and errors."""
    results = read(run)
    rows = [row for row in shown(results["rows"]) if "series" not in row]
    sizes = {own["name"]: own for own in results["systems"]}
    _, *measured = columns(table(rows), "WER", "interval")
    cells = [["system", "states", "Gaussians", "iteration", "held-out", "WER", "log-likelihood"]]
    for row, rate in zip(rows, measured, strict=True):
        size = sizes.get(f"{row['system']} {point_label(row['sweep'])}") or sizes[row["system"]]
        numbers = [
            f"{size['states']:,}",
            f"{size['gaussians']:,}",
            f"{row['iteration']:g}" if "iteration" in row else "",
            "" if row["held_out_wer"] is None else f"{row['held_out_wer']:.2f}",
            " ".join(rate),
            f"{row['log_likelihood']:.2f}" if "log_likelihood" in row else "",
        ]
        cells.append([label(row), *numbers])
    return columns(cells, *cells[0])


def rates(rows: list[Json]) -> dict[str, dict[str, float]]:
    found: dict[str, dict[str, float]] = {}
    for row in rows:
        found.setdefault(label(row), {})[row["condition"]] = row["wer"]
    return found


def conditions(run: Path) -> Cells:
    """Each system's WER under each condition or, if there are many, each group."""
    results = read(run)
    few = len(results["config"]["conditions"]) <= 4
    found = rates(results["rows"] if few else shown(results["rows"]))
    names = list(next(iter(found.values())))
    cells = [[system, *(f"{own[name]:.2f}" for name in names)] for system, own in found.items()]
    return [["system", *names], *cells]


def differences(run: Path) -> Cells:
    """Each system's WER under each group of conditions, and how it differs from its baseline."""
    _, *rows = columns(table(read(run)["rows"]), "system", "condition", "WER", "difference", "from")
    found: dict[tuple[str, str], dict[str, list[str]]] = {}
    for system, condition, wer, difference, baseline in rows:
        found.setdefault((system, baseline), {})[condition] = [wer, difference.strip("* ")]
    header = [cell for name in next(iter(found.values())) for cell in (name, "difference")]
    cells = [
        [system, *(cell for pair in own.values() for cell in pair), baseline]
        for (system, baseline), own in found.items()
    ]
    return [["system", *header, "from"], *cells]


def curves(run: Path) -> Cells:
    """Each system's WER under each condition, at the points of a sweep in their order."""
    found: dict[str, dict[str, list[str]]] = {}
    for row in shown(read(run)["rows"]):
        points = found.setdefault(row["system"], {}).setdefault(row["condition"], [])
        points.append(f"{row['wer']:.1f}")
    cells = [[system, *map(", ".join, own.values())] for system, own in found.items()]
    return [["system", *next(iter(found.values()))], *cells]


def reductions(run: Path) -> Cells:
    """The double Gaussian's tables: the share of the errors of no normalizer that each removes."""
    found, modes = rates(read(run)["rows"]), ("clean", "multi")
    cells = [["relative reduction, %", "clean training", "noisy training", "mean"]]
    for method in [name.removeprefix("clean: ") for name in found if "clean: " in name][1:]:
        shares = [
            100 - 100 * found[f"{mode}: {method}"]["overall"] / found[f"{mode}: none"]["overall"]
            for mode in modes
        ]
        cells.append([method, *(f"{own:.1f}" for own in (*shares, np.mean(shares)))])
    return cells


def speakers(run: Path) -> Cells:
    """Table 1 of GSA: speakers evenly spaced by name, and how many of all each step helped."""
    rows = read(run)["rows"][:3]
    names = sorted(rows[0]["speakers"])
    wer = np.array([[row["speakers"][name]["wer"] for row in rows] for name in names])
    chosen = np.unique(np.linspace(0, len(names) - 1, SHOWN_SPEAKERS).round().astype(int))
    cells = [[names[at], *(f"{own:.1f}" for own in wer[at])] for at in chosen]
    counts = [f"{(own < 0).sum()} / {(own > 0).sum()}" for own in np.diff(wer).T]
    total = [f"of all {len(names)}: better / worse than to the left", "", *counts]
    return [["speaker", *map(label, rows)], *cells, total]


KINDS: dict[str, Callable[[Path], Cells]] = {
    kind.__name__: kind
    for kind in (claims, headlines, systems, conditions, differences, curves, reductions, speakers)
}


def markdown(cells: Cells) -> str:
    """Names in a recipe stay text."""
    lines = [
        "| " + " | ".join(re.sub(r"([|<*\\`])", r"\\\1", " ".join(c.split())) for c in row) + " |"
        for row in cells
    ]
    return "\n".join([lines[0], "|---" * len(cells[0]) + "|", *lines[1:]])


def rewrite(page: Path, runs: Path) -> None:
    def filled(block: re.Match[str]) -> str:
        start, kind, run, end = block.groups()
        if kind not in KINDS:
            sys.exit(f"{page}: there is no table {kind!r}; choose from {', '.join(KINDS)}")
        try:
            return f"{start}\n{markdown(KINDS[kind](runs / run))}\n\n{end}"
        except FileNotFoundError as error:
            print(f"{page.name}: {kind} is left as it is, without {error.filename}")
            return block[0]

    text = BLOCK.sub(filled, page.read_text(encoding="utf-8"))
    with atomic_write(page) as file:
        file.write(text.encode())


def draw(runs: Path, folder: Path) -> None:
    """The papers' figures, and the claims of all their recipes in one forest plot."""
    drawn = [
        (file, read(runs / run), title)
        for file, run, title in FIGURES
        if (runs / run / "results.json").exists()
    ]
    if every := [claim for own in gathered(runs / CORPUS).values() for claim in own]:
        drawn.append(("claims.png", {"rows": [], "systems": [], "claims": every}, "Claims"))
    for file, results, title in drawn:
        figure = next(own.figure for own in sections(results) if own.title == title)
        figure.savefig(folder / file, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("runs", type=Path, help="a folder for each corpus, from scripts/reproduce")
    parser.add_argument("pages", type=Path, nargs="*", help="by default the manual, with figures")
    args = parser.parse_args()
    for page in args.pages or [ROOT / "README.md", ROOT / "docs/results.md"]:
        rewrite(page, args.runs)
    if not args.pages:
        draw(args.runs, ROOT / "docs")
        text = json.dumps(gathered(args.runs / CORPUS), indent=1) + "\n"
        with atomic_write(GATHERED) as file:
            file.write(text.encode())


if __name__ == "__main__":
    main()
