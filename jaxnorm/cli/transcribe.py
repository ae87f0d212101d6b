"""jaxnorm transcribe"""

import argparse

from jaxnorm.cli import saved_system

HELP = "recognize audio with a system saved by `jaxnorm run`, adapting to each speaker"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    saved_system.add_arguments(parser, default_format="text")
    parser.add_argument(
        "--n-best",
        type=int,
        default=0,
        metavar="N",
        help="write up to N sentences for each utterance, as KEY-1, KEY-2 and so on",
    )


def run(args: argparse.Namespace) -> None:
    saved_system.run(args, forced=False)
