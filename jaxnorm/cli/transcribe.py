"""jaxnorm transcribe"""

import argparse

from jaxnorm.cli import saved_system

HELP = "recognize audio with a system saved by `jaxnorm run`, adapting to each speaker"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    saved_system.add_arguments(parser, default_format="text")


def run(args: argparse.Namespace) -> None:
    saved_system.run(args, forced=False)
