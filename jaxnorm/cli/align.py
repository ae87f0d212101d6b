"""jaxnorm align"""

import argparse

from jaxnorm.cli import saved_system

HELP = "find the times of known words and their phones with a system saved by `jaxnorm run`"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    saved_system.add_arguments(parser, default_format="ctm")
    parser.add_argument(
        "--text", metavar="FILE", help="lines of KEY WORD WORD ... (default: `text` in IN)"
    )


def run(args: argparse.Namespace) -> None:
    saved_system.run(args, forced=True)
