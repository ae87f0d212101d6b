"""jaxnorm transcribe"""

import argparse

from jaxnorm.cli import recognition

HELP = "recognize audio with a system saved by `jaxnorm run`, adapting to each speaker"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    recognition.add_arguments(parser, default_format="text")


def run(args: argparse.Namespace) -> None:
    recognition.run(args, forced=False)
