"""jaxnorm features"""

import argparse

from jaxnorm.cli import files

HELP = "extract MFCC, PLP or filterbank features, or convert stored ones"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    files.add_file_arguments(parser)
    parser.add_argument(
        "--deltas",
        type=files.within(int, 0, 8),
        default=0,
        metavar="ORDER",
        help="append time derivatives; 2 triples the width (default: 0)",
    )
    parser.add_argument(
        "--splice",
        type=files.within(int, 0, 50),
        default=0,
        metavar="FRAMES",
        help="then join each frame with this many on either side (default: 0)",
    )
    files.add_audio_arguments(parser)


def run(args: argparse.Namespace) -> None:
    with files.open_stream(args, prefer_audio=True) as stream:
        output = files.checked_output(args, stream)
        matrices = stream.read(stream.keys)
        if args.deltas or args.splice:
            from jaxnorm.drivers.context import add_context

            matrices = add_context(stream, deltas=args.deltas, frames=args.splice)
        files.write_stream(output, matrices, stream, "extracting")
