"""Keep compiled programs between commands, in JAX's persistent cache."""

import os
import platform
import re
import sys
import zlib
from contextlib import suppress
from pathlib import Path

VARIABLE = "JAXNORM_COMPILE_CACHE"

_MOST_BYTES = 2**30
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w+)")


def keep_programs() -> None:
    """Call this before JAX is imported. A cache that the user has given JAX stays as it is."""
    given = os.environ.get(VARIABLE)
    if given == "off" or "JAX_COMPILATION_CACHE_DIR" in os.environ or "jax" in sys.modules:
        return
    with suppress(OSError, RuntimeError):  # without a cache, things only take longer
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(given or home / "jaxnorm") / f"programs-{_processor()}"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        _prune(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["JAXNORM_KEPT_PROGRAMS"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def mends(warning: str) -> bool:
    """Whether the warning is JAX's, about the cache. If so, an unreadable entry is deleted."""
    found = _COMPLAINT.match(warning)
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR", ""))
    if found and found[1] == "reading" and folder.name == f"programs-{_processor()}":
        with suppress(OSError):
            for path in folder.glob(f"{found[2]}-*-cache"):
                path.unlink()
    return bool(found)


def _processor() -> str:
    """A digest of the CPU's features, as machines that share a home folder may differ in them."""
    features = platform.machine()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{zlib.crc32(features.encode()):08x}"


def _prune(folder: Path) -> None:
    """Delete the oldest programs until the cache is within its size."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    excess = sum(status.st_size for status, _ in entries) - _MOST_BYTES
    for status, path in sorted(entries, key=lambda entry: entry[0].st_mtime):
        if excess <= 0:
            break
        path.unlink()
        excess -= status.st_size
