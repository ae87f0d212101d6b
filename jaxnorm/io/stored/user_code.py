"""A user's own functions and classes, which files name as `module:name`."""

import functools
import importlib
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from jaxnorm.errors import InputError, quoted, suggest

Code = Callable[..., object]  # a function or a class

_NAME = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")


class UserFunction:
    """Any callable, with the name that results give it. It equals only itself."""

    def __init__(self, function: Code, name: str) -> None:
        self.function, self.name = function, name

    def __call__(self, *arguments: object, **options: object) -> object:
        return self.function(*arguments, **options)

    def __repr__(self) -> str:
        return self.name


class Imports(NamedTuple):
    """Whether code may be imported, and the `folders` to look in after Python's own path.

    The working folder comes last.
    """

    allowed: bool = False
    folders: Sequence[Path] = ()

    def find(self, name: str) -> Code:
        module, _, inner = name.partition(":")
        if not _NAME.fullmatch(name):
            raise InputError(f"{quoted(name)} does not name code; write it as module:function")
        if not self.allowed:
            raise InputError(
                f"{quoted(name)} needs the module {quoted(module)}, and importing it runs its "
                "code; if you trust it, pass --allow-imports (in Python, allow_imports=True)"
            )
        found: object = self._module(module)
        for part in inner.split("."):
            if not hasattr(found, part):
                hint = suggest(part, dir(found))
                if module == "__main__":
                    hint = "; it was defined in the script that was run, so move it to a module"
                raise InputError(f"the module {quoted(module)} has no {quoted(inner)}{hint}")
            found = getattr(found, part)
        if not callable(found):
            raise InputError(f"{quoted(name)} is a {type(found).__name__}, not a function or class")
        return found

    def _module(self, name: str) -> ModuleType:
        added = [str(folder.absolute()) for folder in (*self.folders, Path())]
        added = [folder for folder in dict.fromkeys(added) if folder not in sys.path]
        sys.path.extend(added)
        importlib.invalidate_caches()  # the file may be newer than Python's listing of its folder
        try:
            return importlib.import_module(name)
        except ImportError as error:
            raise InputError(
                f"cannot import {quoted(name)}: {error}; install it, or put it in the working "
                "folder or on PYTHONPATH"
            ) from error
        finally:
            sys.path[:] = [folder for folder in sys.path if folder not in added]


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxnorm"


def code_name(code: object) -> str:
    """`module:name`, by which `code` can be imported only if `is_importable`."""
    if isinstance(code, UserFunction):
        return code.name
    if isinstance(code, functools.partial):
        return f"{code_name(code.func)}(...)"
    named = code if hasattr(code, "__qualname__") else type(code)
    return f"{getattr(named, '__module__', type(code).__module__)}:{named.__qualname__}"


def is_importable(code: object) -> bool:
    """Whether its name leads back to it, as that of a lambda or an inner function does not."""
    module, _, inner = code_name(code).partition(":")
    found = sys.modules.get(module)
    for part in inner.split("."):
        found = getattr(found, part, None)
    return found is (code.function if isinstance(code, UserFunction) else code)
