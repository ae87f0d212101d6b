"""What users' programs rely on. A line of public_api.txt may be added, but never changed or cut.

`python tests/test_public_api.py` adds the present lines to it.
"""

import argparse
import enum
import inspect
import re
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

import jaxnorm
import jaxnorm.sklearn
from jaxnorm.cli.main import build_parser
from jaxnorm.corpus.noise import CHANNELS, NOISES
from jaxnorm.experiments import recipe, sweep
from jaxnorm.io.stored.store import stored_name
from jaxnorm.normalize.methods import METHODS
from jaxnorm.recognizer.actions import PASSES, STAGES
from jaxnorm.recognizer.storage import MIGRATIONS, stored_types

RECORD = Path(__file__).with_name("public_api.txt")

# Of these classes, only the members that docs/extending.md lists are promised.
PARTLY_PUBLIC = {
    "Step": ("apply", "plan"),
    "Stage": ("run", "plan"),
    "Pass": ("run", "plan"),
    "Outline": ("needs_model", "needs_alignment", "without_model"),
    "Draft": ("features", "then", "noting"),
    "Fit": ("with_density", "speakers", "with_transforms"),
    **dict.fromkeys(("Workspace", "Speech", "System"), ()),
}


def signature(function):
    """Positional parameters in order; options a line each, so that more can come."""
    positional, options = [], []
    for parameter in inspect.signature(function).parameters.values():
        text = (
            parameter.name if parameter.kind != parameter.VAR_POSITIONAL else f"*{parameter.name}"
        )
        if parameter.default is not parameter.empty:
            table = isinstance(parameter.default, msgspec.Struct)
            text += f"={type(parameter.default).__name__}()" if table else f"={parameter.default!r}"
        (options if parameter.kind == parameter.KEYWORD_ONLY else positional).append(text)
    return [f"({', '.join(positional)})", *(f"(*, {option})" for option in options)]


def python_lines():
    public = {name: getattr(jaxnorm, name) for name in jaxnorm.__all__}
    public |= {
        f"sklearn.{n}": getattr(jaxnorm.sklearn, n) for n in ("FeatureNormalizer", "LDA", "MLLT")
    }
    for name, value in public.items():
        if name in PARTLY_PUBLIC:
            yield name
            for member in PARTLY_PUBLIC[name]:
                yield from (f"{name}.{member}{text}" for text in signature(getattr(value, member)))
            continue
        if isinstance(value, enum.EnumMeta):
            yield from (f"{name}.{member.name}={member.value}" for member in value)
        elif isinstance(value, type) and issubclass(value, Exception):
            yield f"{name}({value.__base__.__name__})"
        else:
            yield from (name + text for text in signature(value))
        for method, own in vars(value).items() if isinstance(value, type) else ():
            own = getattr(own, "__func__", own)
            if inspect.isfunction(own) and method[0] != "_" and name != "FeatureConfig":
                yield from (f"{name}.{method}{text}" for text in signature(own))


def command_lines():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        yield f"$ {name} " + " ".join(a.dest for a in parser._actions if not a.option_strings)
        for action in parser._actions[1:]:
            for flag in action.option_strings or [action.dest] * bool(action.choices):
                yield from (
                    f"$ {name} {flag} {choice}".strip() for choice in action.choices or [""]
                )


def recipe_lines():
    tables = {"": recipe.Recipe, "systems.": recipe.SystemRecipe, "conditions.": recipe.Condition}
    tables |= {"decoding.": recipe.Decoding, "claims.": recipe.Claim, "neural.": recipe.Neural}
    tables |= {f"stages.{name}.": kind for name, kind in STAGES.items()}
    tables |= {f"adapt.{name}.": kind for name, kind in PASSES.items()}
    for prefix, table in tables.items():
        yield from (f"recipe {prefix}{key}" for key in table.__struct_fields__ or ["do"])
    names = {"sweep": sweep.PER_SPEAKER | sweep.WEIGHTS, "shipped": recipe.shipped_recipes()}
    for kind, own in (names | {"noise": NOISES, "channel": CHANNELS, "method": METHODS}).items():
        yield from (f"{kind} {name}" for name in own)


def stored_lines():
    for name, build in ({stored_name(kind): kind for kind in stored_types()} | MIGRATIONS).items():
        yield from (f"stored {name}.{field}" for field in inspect.signature(build).parameters)


def present():
    return {*python_lines(), *command_lines(), *recipe_lines(), *stored_lines()}


def recorded_lines():
    return set(RECORD.read_text().splitlines())


def shorter_calls(line):
    """The line of a signature, and what it was before optional arguments were added at its end."""
    yield line
    while (shorter := re.sub(r", \w+=[^,()]*\)$", ")", line)) != line:
        yield (line := shorter)


def test_the_public_surface_is_the_recorded_one():
    recorded = recorded_lines()
    working = {call for line in present() for call in shorter_calls(line)}
    assert not recorded - working, "released names must keep working"
    assert not present() - recorded, "record what is new; it is then kept for good"


@pytest.mark.slow
def test_importing_changes_no_setting_and_help_needs_no_jax():
    code = """
import sys
from jaxnorm.cli.main import build_parser
build_parser()
assert not {"jax", "numpy"} & sys.modules.keys()
import jax, jaxnorm
before = dict(jax.config.values)
for name in jaxnorm.__all__:
    getattr(jaxnorm, name)
assert "torch" not in sys.modules
assert before.items() <= jax.config.values.items()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(present() | recorded_lines())))
