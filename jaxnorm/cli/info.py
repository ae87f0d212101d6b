"""jaxnorm info"""

import argparse
import warnings
from collections.abc import Iterator

from jaxnorm.cli import files
from jaxnorm.cli.console import counted
from jaxnorm.errors import DataWarning
from jaxnorm.io.files.messages import printable
from jaxnorm.progress import task

HELP = "describe a file, folder or corpus, and list all its problems"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="PATH", help="a path or Kaldi specifier")
    parser.add_argument("--utt2spk", metavar="FILE", help="also check this table of speakers")
    files.add_commands_argument(parser)
    files.add_imports_argument(parser)


def run(args: argparse.Namespace) -> int:
    from jaxnorm.cli.facts import describe
    from jaxnorm.io.files.problems import collect_problems

    status, options = 0, {"utt2spk": args.utt2spk, "allow_commands": args.allow_commands}
    for source in args.inputs:
        facts: list[tuple[str, str]] = []
        with (
            warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught,
            collect_problems() as found,
            task("reading", None) as advance,
        ):
            recipe = source.lower().endswith(".toml")
            facts.extend(
                _recipe(source, args.allow_imports)
                if recipe
                else describe(source, advance=advance, **options)
            )
        problems = dict.fromkeys(found)
        facts += [("warning", text) for text in dict.fromkeys(str(w.message) for w in caught)]
        facts += [("problem", text.replace("\n", " ")) for text in problems]
        width = max((len(label) for label, _ in facts), default=0)
        print(printable(f"{source}: {counted(len(problems), 'problem')}"))
        for label, value in facts:
            print(printable(f"  {label:{width}}  {value}"))
        status |= bool(problems)
    return status


def _recipe(path: str, allow_imports: bool) -> Iterator[tuple[str, str]]:
    from jaxnorm.experiments.recipe import parse_recipe, read_recipe

    yield "format", "recipe"
    tables = read_recipe(path)
    parse_recipe(tables, path, allow_imports=allow_imports)
    yield "keys", ", ".join(tables)
