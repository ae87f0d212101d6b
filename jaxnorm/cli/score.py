"""jaxnorm score"""

import argparse
import json
import unicodedata
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from jaxnorm.cli import files
from jaxnorm.cli.console import counted, print_cells
from jaxnorm.io.files.messages import printable

if TYPE_CHECKING:
    from jaxnorm.scoring.pairs import Pair
    from jaxnorm.scoring.tallies import Row

HELP = "count the word errors of any recognizer, with intervals and paired differences"

_FORMATS = ("text", "trn", "ctm", "jsonl")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("reference", metavar="REF", help="Kaldi text, trn, CTM, JSON lines or a data directory")
    add("hypotheses", metavar="HYP", nargs="+", help="the same; each is compared with the first")
    add("--utt2spk", metavar="FILE", help="lines of UTTERANCE SPEAKER, for the intervals")
    add(
        "--unit",
        choices=("words", "characters", "letters"),
        default="words",
        help="characters include the spaces between words, and letters do not (default: words)",
    )
    add("--cer", dest="unit", action="store_const", const="characters", help="--unit characters")
    add("--ignore-case", action="store_true", help="count upper and lower case as the same")
    add("--ignore-punctuation", action="store_true", help="drop all but apostrophes within words")
    add("--score-tags", action="store_true", help="score tags such as [noise] and <unk> as words")
    add("--by-speaker", action="store_true", help="also print each speaker's errors")
    add("--aligned", action="store_true", help="also print each utterance's words, aligned")
    add("--json", action="store_true", help='print {"rows": [...]} in place of the tables')
    add("--ref-format", choices=_FORMATS, help="(default: told by the name or the content)")
    add("--hyp-format", choices=_FORMATS, help="(default: the same)")
    files.add_commands_argument(parser)


def run(args: argparse.Namespace) -> None:
    from jaxnorm.scoring.score import score

    rows = score(
        args.reference,
        *args.hypotheses,
        speakers=args.utt2spk,
        unit=args.unit,
        ignore_case=args.ignore_case,
        ignore_punctuation=args.ignore_punctuation,
        score_tags=args.score_tags,
        aligned=args.aligned,
        reference_format=args.ref_format,
        hypothesis_format=args.hyp_format,
        allow_commands=args.allow_commands,
    )
    if args.json:
        print(json.dumps({"format": 1, "rows": rows}, indent=2))
        return
    for row in rows if args.aligned else ():
        for key, pairs in row["aligned"].items():
            print(printable("\n".join([f"{key} in {row['system']}", *_aligned(pairs), ""])))
    if args.by_speaker:
        print_cells(_by_speaker(rows), names=1)
        print()
    _print_totals(rows)


def _print_totals(rows: Sequence["Row"]) -> None:
    from jaxnorm.experiments.table import table

    first = rows[0]
    rate, heading = ("word", "WER") if first["unit"] == "words" else ("character", "CER")
    sampled = counted(len(first["speakers"]), first["resampled"].removesuffix("s"))
    size = counted(first["words"], first["unit"].removesuffix("s"))
    print(f"{rate} error rate in percent of {size}, with 95% intervals over {sampled}")
    cells = table([{key: row[key] for key in row if key != "condition"} for row in rows])
    cells[0][1] = heading
    print_cells(cells, names=1)
    if first["resampled"] == "utterances":
        print("If utterances share speakers, these intervals are too narrow: give --utt2spk.")


def _by_speaker(rows: Sequence["Row"]) -> list[list[str]]:
    cells = [["speaker", rows[0]["unit"], *(row["system"] for row in rows)]]
    for name, first in rows[0]["speakers"].items():
        rates = ("{errors} = {wer:.2f}%".format(**row["speakers"][name]) for row in rows)
        cells.append([name, str(first["words"]), *rates])
    return cells


def _aligned(pairs: Sequence["Pair"]) -> Iterator[str]:
    """The reference, the hypothesis, and S, D or I under each error."""
    columns = []
    for said, heard in pairs:
        mark = "" if said == heard else "I" if said is None else "D" if heard is None else "S"
        texts = [printable(text) for text in (said or "*", heard or "*", mark)]
        width = max(map(_width, texts))
        columns.append([text + " " * (width - _width(text)) for text in texts])
    for place, label in enumerate(("  ref", "  hyp", "     ")):
        yield " ".join([label, *(column[place] for column in columns)]).rstrip()


def _width(text: str) -> int:
    """In the columns of a terminal."""
    wide = sum(unicodedata.east_asian_width(one) in "WF" for one in text)
    return len(text) + wide - sum(bool(unicodedata.combining(one)) for one in text)
