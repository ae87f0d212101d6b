"""Every public function says what it takes and returns, and has an example that is right."""

import doctest
import inspect
import pydoc
import re
import shutil
import typing
from pathlib import Path

import pytest

import jaxnorm
import jaxnorm.sklearn

SYSTEM = Path(__file__).parent / "stored" / "format-1" / "adaptive.safetensors"

PUBLIC = {name: getattr(jaxnorm, name) for name in jaxnorm.__all__} | {
    f"sklearn.{name}": value
    for name, value in vars(jaxnorm.sklearn).items()
    if getattr(value, "__module__", None) == "jaxnorm.sklearn" and not name.startswith("_")
}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
FUNCTIONS = {
    name: inspect.unwrap(value)
    for name, value in PUBLIC.items()
    if callable(value) and name not in CLASSES and not typing.get_origin(value)
}


def section(function, title):
    """The lines under a heading of a Google-style docstring, or "" if it has none."""
    found = re.search(rf"^{title}:\n((?:\n* +.*\n)+)", f"{inspect.getdoc(function)}\n", re.M)
    return found[1] if found else ""


def is_ours(kind):
    return inspect.isclass(kind) and kind.__module__.startswith("jaxnorm.")


def examples():
    """The docstrings with examples: of functions, of classes and of their members."""
    owners = dict(PUBLIC)
    for name, kind in CLASSES.items():
        for base in filter(is_ours, reversed(kind.__mro__)):
            members = [member for member in vars(base) if not member.startswith("_")]
            owners |= {f"{name}.{member}": getattr(kind, member) for member in members}
    texts = {name: owner.__doc__ or "" for name, owner in owners.items()}
    return {name: text for name, text in texts.items() if ">>>" in text}


def types_in(annotation):
    """Our classes in an annotation, however deep in containers and unions."""
    outer = typing.get_origin(annotation) or annotation
    inner = annotation if isinstance(annotation, list) else typing.get_args(annotation)
    return set(filter(is_ours, [outer])).union(*map(types_in, inner))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_its_result_and_an_example(name):
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    documented = re.findall(r"^ {4}\**(\w+):", section(function, "Args"), re.M)
    assert sorted(documented) == sorted(signature.parameters)
    if signature.return_annotation not in (None, "None"):
        assert section(function, "Returns") or section(function, "Yields")
    assert doctest.DocTestParser().get_examples(section(function, "Examples"))


@pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning")
@pytest.mark.parametrize("name", examples())
@pytest.mark.slow
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch, small_corpus):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "corpus").symlink_to(small_corpus)
    shutil.copy(SYSTEM, "system.safetensors")
    if "from torch" in examples()[name]:
        pytest.importorskip("torch", reason="needs the extra `neural`")
    example = doctest.DocTestParser().get_doctest(examples()[name], {}, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    report = []
    result = runner.run(example, out=report.append)
    assert not result.failed, "".join(report)
    assert result.attempted == len(example.examples), "an example may not be skipped"


@pytest.mark.parametrize("name", [*FUNCTIONS, *CLASSES])
def test_help_shows_types_and_not_their_checks(name):
    text = pydoc.render_doc(PUBLIC[name], renderer=pydoc.plaintext)
    assert not re.findall(r"<lambda>|Rule\(|Axes object|numpy\._typing", text)
    if name in FUNCTIONS:
        signature = inspect.signature(PUBLIC[name])
        annotations = [one.annotation for one in signature.parameters.values()]
        assert all(len(inspect.formatannotation(one)) <= 100 for one in annotations)
        assert len(str(signature)) <= 700 and " at 0x" not in str(signature)


def test_a_signature_keeps_its_axes_and_the_type_hints_keep_their_rules():
    assert str(inspect.signature(jaxnorm.mvn)) == (
        "(x: Float['frames dims'], mask: Shaped['frames'] | None = None) -> Float['frames dims']"
    )
    assert "min_count: float | None = None" in str(inspect.signature(jaxnorm.estimate_fmllr))
    assert "Rule(" in str(typing.get_type_hints(jaxnorm.mvn, include_extras=True)["mask"])


def test_returned_types_and_those_of_their_fields_are_exported():
    results = [typing.get_type_hints(function)["return"] for function in FUNCTIONS.values()]
    returned = types_in(results)
    # A system is handed on whole; its fields are the recognizer's insides.
    records = returned - {jaxnorm.System}
    fields = [field for kind in records for field in typing.get_type_hints(kind).values()]
    missing = (returned | types_in(fields)) - set(CLASSES.values())
    assert not missing, sorted(f"{kind.__module__}.{kind.__name__}" for kind in missing)
