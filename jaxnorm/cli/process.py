"""Settings of the whole process, which a command may make and a library may not."""

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def tune_process() -> None:
    """Call this before NumPy is imported."""
    # The matrices that reach LAPACK are small, and OpenBLAS's idle threads spin on XLA's cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # XLA allocates its buffers afresh for each call. By default glibc maps each large one anew,
    # and the page faults can cost as much as the computation. Shards and larger buffers are still
    # mapped: in the heap, their holes are seldom reused, and memory grows with every stage.
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_ARENA_MAX, 1)
        libc.mallopt(_MMAP_THRESHOLD, 2**24)
        libc.mallopt(_TRIM_THRESHOLD, 2**29)
