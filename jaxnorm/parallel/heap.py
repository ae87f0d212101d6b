"""Give the host's freed memory back to the system."""

import ctypes
import platform


def release_freed_memory() -> None:
    """glibc keeps the holes that many large temporary arrays leave, and they count as in use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
