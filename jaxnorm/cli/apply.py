"""jaxnorm apply"""

import argparse

from jaxnorm.cli import files

HELP = "apply linear or affine transforms to features, as transform-feats does"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "transform",
        metavar="TRANSFORM",
        help="one matrix A or [A b], or an archive of them by speaker or utterance",
    )
    files.add_file_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from jaxnorm.drivers.stream_transforms import read_transforms, transform_stream

    transforms, paths = read_transforms(args.transform, allow_commands=args.allow_commands)
    with files.open_stream(args) as stream:
        output = files.checked_output(args, stream, reads=paths)
        matrices = transform_stream(stream, transforms, args.transform)
        files.write_stream(output, matrices, stream, "transforming")
