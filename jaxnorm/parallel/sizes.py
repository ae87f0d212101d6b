"""How large a batch is: by the kind and the memory of the devices, unless the user says."""

import math
import os
from functools import cache

import jax

from jaxnorm.errors import InputError

VARIABLE = "JAXNORM_BATCH_SCALE"

# A CPU's batch works in well under this much memory.
_BYTES_PER_SCALE = 2**30
_MOST_SCALE, _SCALE_IF_UNKNOWN = 32, 4


def batch_size(items: int) -> int:
    """The size for all local devices of a batch that holds `items` on a CPU. It splits evenly."""
    devices = jax.local_device_count()
    return math.ceil(max(items * batch_scale(), 1) / devices) * devices


def batch_scale() -> float:
    if not (given := os.environ.get(VARIABLE)):
        return _default_scale()
    try:
        scale = float(given)
    except ValueError:
        scale = math.nan
    if not 0 < scale <= 4096:
        raise InputError(f"{VARIABLE} is {given!r}; it must be above 0 and at most 4096")
    return scale


def scale_for(platform: str, memory: int | None) -> int:
    """A CPU's batches fit its caches. An accelerator's grow with its bytes of `memory`."""
    if platform == "cpu":
        return 1
    if not memory:
        return _SCALE_IF_UNKNOWN
    return min(1 << (max(memory // _BYTES_PER_SCALE, 1).bit_length() - 1), _MOST_SCALE)


@cache
def _default_scale() -> int:
    devices = jax.local_devices()
    memory = (devices[0].memory_stats() or {}).get("bytes_limit")
    each = scale_for(devices[0].platform, memory)
    return each if devices[0].platform == "cpu" else each * len(devices)
