"""What `transcribe` and `align` share: their flags, input and output."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from jaxnorm.cli import files
from jaxnorm.cli.console import counted, say
from jaxnorm.errors import InputError
from jaxnorm.progress import task

if TYPE_CHECKING:
    from jaxnorm.drivers.stream import Matrices


def add_arguments(parser: argparse.ArgumentParser, *, default_format: str) -> None:
    add = parser.add_argument
    add("system", metavar="SYSTEM", help="a file in the systems/ folder of a run")
    add("input", metavar="IN", help="a data directory, a folder, an scp list or one file")
    add(
        "output",
        metavar="OUT",
        nargs="?",
        default="-",
        help="a file, or a folder for TextGrids (default: standard output)",
    )
    add(
        "--format",
        choices=("text", "ctm", "phone-ctm", "recording-ctm", "textgrid"),
        help=f"by default that of OUT (.ctm, .TextGrid or a folder), else {default_format}",
    )
    add("--features", metavar="FILE", help="also write the speaker-adapted features here")
    add("--utt2spk", metavar="FILE", help="lines of UTTERANCE SPEAKER")
    add(
        "--adapt-to",
        choices=("speaker", "past", "utterance"),
        default="speaker",
        help="all of a speaker's speech (the default), that up to each utterance, or it alone",
    )
    files.add_commands_argument(parser)
    files.add_imports_argument(parser)
    parser.set_defaults(default_format=default_format, text=None, n_best=0)


def run(args: argparse.Namespace, *, forced: bool) -> None:
    from jaxnorm.cli.transcript_files import format_of, transcript_writer
    from jaxnorm.corpus.arrays import with_text
    from jaxnorm.corpus.utterances import source_files
    from jaxnorm.drivers.stream import in_order
    from jaxnorm.io.tables.directories import read_named_table
    from jaxnorm.io.tables.writing import check_outputs, plan_output, write_output
    from jaxnorm.recognizer.recognition.inputs import input_for
    from jaxnorm.recognizer.recognition.transcription import transcribe_utterances
    from jaxnorm.recognizer.storage import load_system

    system = load_system(args.system, allow_imports=args.allow_imports)
    utterances = input_for(
        system, args.input, utt2spk=args.utt2spk, allow_commands=args.allow_commands
    )
    if args.text:
        table = read_named_table(args.text, allow_commands=args.allow_commands)
        utterances = with_text(utterances, {key: row.value for key, row in table.items()})
    features = args.features and plan_output(args.features, allow_commands=args.allow_commands)
    if features and features.name == args.output == "-":
        raise InputError("the words and the features cannot both go to standard output; name OUT")
    inputs = [args.system, args.input, args.utt2spk, args.text]
    inputs += source_files(utterances)
    tables = "text", "wav.scp", "feats.scp", "utt2spk", "segments"
    inputs += [Path(args.input) / name for name in tables]
    outputs = [args.output] * (args.output != "-") + (features.paths if features else [])
    check_outputs(outputs, filter(None, inputs))
    if args.n_best < 0:
        raise InputError(f"--n-best is {args.n_best}; it must be 1 or more")
    written: list[str] = []
    with (
        transcript_writer(args, [one.key for one in utterances]) as write,
        task("aligning" if forced else "transcribing", len(utterances)) as advance,
    ):

        def matrices() -> Matrices:
            found = transcribe_utterances(
                system,
                utterances,
                forced=forced,
                n_best=args.n_best,
                scope=args.adapt_to,
                confidences=format_of(args) != "text",
            )
            for transcript in found:
                write(transcript)
                written.append(transcript.key)
                advance()
                yield transcript.key, transcript.features

        if features:
            write_output(features, in_order(sorted(one.key for one in utterances), matrices()))
        else:
            for _ in matrices():
                pass
    if args.output != "-":
        say(f"jaxnorm: wrote {counted(len(written), 'utterance')} to {args.output}")
