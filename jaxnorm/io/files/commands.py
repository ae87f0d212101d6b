"""Run the shell commands of Kaldi's specifiers and lists, once the user has allowed them."""

import os
import re
import shutil
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, cast

from jaxnorm.errors import InputError, quoted, shortened, warn

# A program ends so when the next in its pipe, such as head, has read all that it wants.
_CUT_SHORT = 128 + signal.SIGPIPE if hasattr(signal, "SIGPIPE") else 0
_CHATTER = re.compile(r"V?LOG[ \[]|\[ Stack-Trace|.*\[0x[0-9a-f]+\]$")
_ALARM = re.compile(r"\b(error|warn|warning|fatal|failed|no such file|not found)\b", re.IGNORECASE)
_MOST_LINES = 4


def check_command(command: str, allow_commands: bool, where: str = "input") -> None:
    if not allow_commands:
        raise InputError(
            f"{where}: {quoted(command)} is a shell command, and those are not run by default; "
            "pass --allow-commands (allow_commands=True in Python) if you trust it"
        )


def run_into(file: IO[bytes], command: str) -> None:
    """Write the command's output to `file`. It may read our standard input, unless a terminal."""
    stdin = subprocess.DEVNULL if os.isatty(0) else None
    done = subprocess.run(_shell(command), stdin=stdin, stdout=file, stderr=subprocess.PIPE)
    lines = map(str.strip, done.stderr.decode(errors="replace").splitlines())
    said = [line for line in lines if line and not _CHATTER.match(line)]
    alarms = [line for line in said if _ALARM.search(line)]
    name = quoted(command.strip())
    if done.returncode not in (0, _CUT_SHORT):
        telling = _joined([*alarms[:2], *said[-2:], *said[:2]])
        raise InputError(f"{name} failed with status {done.returncode}: {telling or 'no message'}")
    if alarms:
        warn(f"{name} said: {_joined(alarms)}")


@contextmanager
def feeding(command: str) -> Iterator[IO[bytes]]:
    """The command's standard input. Its messages go to ours."""
    process, is_cut = subprocess.Popen(_shell(command), stdin=subprocess.PIPE), False
    try:
        with process:
            yield cast(IO[bytes], process.stdin)
    except BrokenPipeError:
        is_cut = True
    if process.wait() not in (0, _CUT_SHORT):
        raise InputError(f"{quoted(f'|{command}')} failed with status {process.returncode}")
    if is_cut:
        warn(f"{quoted(f'|{command}')} ended before it had read all of the output")


def _shell(command: str) -> list[str]:
    """A plain sh reports only the last program of a pipe, so an earlier one could die unseen."""
    if bash := shutil.which("bash"):
        return [bash, "-o", "pipefail", "-c", command]
    return ["sh", "-c", f"(set -o pipefail) 2>/dev/null && set -o pipefail; {command}"]


def _joined(lines: list[str]) -> str:
    return " / ".join(map(shortened, list(dict.fromkeys(lines))[:_MOST_LINES]))
