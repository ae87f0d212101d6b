"""Transcribe a data directory in each way of adapting, and print the errors and the times.

python scripts/neural/measure.py SYSTEM DATA OUT [--ways NAME...] [--suta CLONE] [--noises NAME...]

A way whose hypotheses are in OUT is not run again. A time is that of the whole command, with
loading and compilation.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Collection, Iterator
from pathlib import Path

import jaxnorm
from jaxnorm.experiments.table import Json, difference_text, relative_change
from jaxnorm.io.files.text import read_table

WAYS = {
    "unadapted": "--adapt-to none",
    "speaker-closed": "--epochs 0",
    "speaker": "",
    "past": "--adapt-to past",
    "utterance-closed": "--adapt-to utterance --epochs 0",
    "utterance": "--adapt-to utterance",
}
Table = dict[str, str]


def commands(args: argparse.Namespace) -> Iterator[tuple[str, list[str | Path]]]:
    """Each lacks its last argument, the file to write."""
    for way in args.ways:
        yield way, ["jaxnorm", "transcribe", *WAYS[way].split(), args.system, args.data]
    if args.suta:
        model = jaxnorm.load(args.system).model
        yield (
            "suta",
            [sys.executable, Path(__file__).with_name("suta.py"), args.suta, model, args.data],
        )


def run(command: list[str | Path], words: Path) -> None:
    partial, start = words.with_suffix(".partial"), time.perf_counter()
    partial.unlink(missing_ok=True)
    with words.with_suffix(".log").open("w", encoding="utf-8") as log:
        subprocess.run([*command, partial], stderr=log, check=True)
    words.with_suffix(".seconds").write_text(f"{time.perf_counter() - start:.0f}", encoding="utf-8")
    partial.rename(words)


def table(path: Path) -> Table:
    return {key: row.value for key, row in read_table(path).items()}


def scored(data: Path, keys: list[str], *hypotheses: Table) -> list[Json]:
    said, speakers = table(data / "text"), table(data / "utt2spk")
    *texts, speakers = ({key: one[key] for key in keys} for one in (said, *hypotheses, speakers))
    return jaxnorm.score(*texts, speakers=speakers, ignore_case=True)


def line(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|")


def report(data: Path, out: Path, wanted: Collection[str] = ()) -> None:
    paths = (out / f"{way}.txt" for way in (*WAYS, "suta"))
    heard = {path.stem: table(path) for path in paths if path.exists()}
    if "unadapted" not in heard:
        return
    noises = table(data / "utt2noise") if wanted or (data / "utt2noise").exists() else {}
    keys = [key for key in heard["unadapted"] if not wanted or noises[key] in wanted]
    rivals = [way for way in ("unadapted", "suta") if way in heard]
    line(
        "way", "errors", "words", "WER", "change", *(f"against {way}" for way in rivals), "seconds"
    )
    for way, texts in heard.items():
        pairs = [scored(data, keys, heard[rival], texts) for rival in rivals]
        before, row = pairs[0]
        figures = row["errors"], row["words"], f"{row['wer']:.2f}"
        differences = (difference_text(after["versus"]) for _, after in pairs)
        seconds = (out / f"{way}.seconds").read_text(encoding="utf-8")
        line(way, *figures, relative_change(before["wer"], row["wer"]), *differences, seconds)

    if noises and not wanted:
        print()
        line("noise", "words", *heard)
        for noise in sorted(set(noises.values())):
            rows = scored(data, [key for key in keys if noises[key] == noise], *heard.values())
            cells = [f"{row['wer']:.1f}: {difference_text(row['versus'])}" for row in rows[1:]]
            line(noise, rows[0]["words"], f"{rows[0]['wer']:.1f}", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    for name in "system", "data", "out":
        parser.add_argument(name, type=Path)
    parser.add_argument("--ways", nargs="*", choices=WAYS, default=list(WAYS))
    parser.add_argument("--suta", type=Path, metavar="CLONE", help="also run SUTA; see suta.py")
    parser.add_argument("--noises", nargs="+", default=(), help="score only the speech in these")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for way, command in commands(args):
        if not (words := args.out / f"{way}.txt").exists():
            run(command, words)
    report(args.data, args.out, args.noises)


if __name__ == "__main__":
    main()
