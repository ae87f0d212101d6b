"""jaxnorm corrupt"""

import argparse

from jaxnorm.cli import files
from jaxnorm.cli.console import counted, say
from jaxnorm.cli.parser import Several

HELP = "write a copy of a data directory with added noise, or heard through a channel"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="IN", help="a data directory, a folder of audio, an scp list or one file")
    add("output", metavar="OUT", help="the new data directory")
    add("--noise", metavar="KIND", help="white, pink, car, street, babble or recorded")
    add(
        "--noise-files",
        action=Several,
        default=[],
        metavar="PATH",
        help="files or folders to draw recorded noise from, or the talkers of babble",
    )
    add("--snr", type=float, metavar="DB", help="speech power over noise power (default: 10)")
    add(
        "--level",
        choices=("whole", "active"),
        default="whole",
        help="measure the speech's power over the whole utterance, or without its pauses",
    )
    add("--channel", metavar="KIND", help="telephone, muffled, thin or handset")
    add("--seed", type=int, default=0, metavar="N", help="of the noise (default: 0)")
    add("--utt2spk", metavar="FILE", help="lines of UTTERANCE SPEAKER")
    files.add_commands_argument(parser)


def run(args: argparse.Namespace) -> None:
    from jaxnorm.corpus.noisy_copy import write_noisy_copy

    keys = write_noisy_copy(
        args.input,
        args.output,
        noise=args.noise,
        noise_files=args.noise_files,
        snr=args.snr,
        channel=args.channel,
        level=args.level,
        seed=args.seed,
        utt2spk=args.utt2spk,
        allow_commands=args.allow_commands,
    )
    say(f"jaxnorm: wrote {counted(len(keys), 'utterance')} to {args.output}")
