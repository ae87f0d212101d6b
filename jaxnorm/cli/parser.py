"""The argument parser of every command."""

import argparse
import sys
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # No abbreviations: a flag added later must not change what a script means.
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee '{self.prog} --help'.\n")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A flag of `Several` also takes as many words as the positional arguments leave over."""
        words = list(sys.argv[1:] if args is None else args)
        parsed, spare = super().parse_known_args(words, namespace)
        lists = {
            flag: action.dest
            for action in self._actions
            if isinstance(action, Several)
            for flag in action.option_strings
        }
        places = [place for place, word in enumerate(words) if word in lists]
        if not (spare and places):
            return parsed, spare
        start = places[-1] + 2
        more = words[start : start + len(spare)]
        if unknown := [word for word in spare if _is_flag(word)]:
            return parsed, unknown
        if len(more) < len(spare) or any(map(_is_flag, more)):
            return parsed, spare
        del words[start : start + len(more)]
        parsed, spare = super().parse_known_args(words, namespace)
        getattr(parsed, lists[words[places[-1]]]).extend(more)
        return parsed, spare


class Several(argparse.Action):
    """A list of one or more values. Unlike nargs="+", it never swallows a positional argument."""

    def __call__(self, parser: object, namespace: object, values: object, *_: object) -> None:
        setattr(namespace, self.dest, [values])


def _is_flag(word: str) -> bool:
    return word.startswith("-") and word != "-"
