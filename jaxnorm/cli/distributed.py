"""Flags and set-up for commands that run as several processes."""

import argparse
import atexit
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypedDict

from jaxnorm.cli import slurm
from jaxnorm.errors import InputError

_HEARTBEAT_SECONDS = 20
_START_SECONDS = 300


class _Settings(TypedDict, total=False):
    """Arguments of `jax.distributed.initialize`."""

    coordinator_address: str
    coordinator_bind_address: str | None
    num_processes: int
    process_id: int
    local_device_ids: list[int] | None
    cluster_detection_method: str


def add_distributed_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several processes").add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens for the others")
    add("--processes", type=int, metavar="N", help="how many processes there are")
    add("--process-id", type=int, metavar="I", help="this process, from 0 to N - 1")
    add("--distributed", action="store_true", help="take those three from Slurm, under srun")


def process_id(args: argparse.Namespace) -> int | None:
    """Which of several processes this is, known before they join. None if it runs alone."""
    if getattr(args, "distributed", False):
        return int(os.environ.get("SLURM_PROCID", "0"))
    return getattr(args, "process_id", None)


@contextmanager
def distributed(args: argparse.Namespace) -> Iterator[None]:
    """Join the other processes, if the flags name any. Enter this before any use of JAX.

    When one process fails or dies, the others end with an error soon after its heartbeat stops.
    """
    settings = _settings(args)
    if not settings:
        yield
        return
    import jax
    from jax.experimental import multihost_utils

    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    _keep_stdout_for_python()
    try:
        jax.distributed.initialize(
            **settings,
            initialization_timeout=_START_SECONDS,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
        yield
        # No process may report success before the one that writes has finished.
        multihost_utils.sync_global_devices("done")
    except BaseException as error:
        # JAX's own exit would wait for peers that are themselves waiting for this process.
        atexit.register(_leave)
        if isinstance(error, RuntimeError | ValueError) and re.search("Gloo|NCCL", str(error)):
            raise ConnectionError("another process has failed; see its messages") from None
        raise


def _keep_stdout_for_python() -> None:
    """Gloo prints to standard output, which may be carrying an archive."""
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)


def _leave() -> None:
    sys.stderr.flush()
    os._exit(1)


def _settings(args: argparse.Namespace) -> _Settings:
    given = [flag is not None for flag in (args.coordinator, args.processes, args.process_id)]
    if args.distributed:
        if any(given) or "SLURM_STEP_NODELIST" not in os.environ:
            raise InputError(
                "--distributed needs a launch by Slurm's srun; "
                "elsewhere give --coordinator, --processes and --process-id in its place"
            )
        place = (slurm.number(os.environ, name) for name in ("SLURM_NTASKS", "SLURM_PROCID"))
        settings = _joining(slurm.coordinator(os.environ), *place)
        return settings | {"local_device_ids": slurm.own_devices(os.environ)}
    if not any(given):
        return {}
    if not all(given):
        raise InputError("give --coordinator, --processes and --process-id together")
    return _joining(args.coordinator, args.processes, args.process_id)


def _joining(coordinator: str, processes: int, process: int) -> _Settings:
    address = re.fullmatch(r"(\S+):([0-9]{1,5})", coordinator)
    if not address or not 0 < int(address[2]) < 2**16:
        raise InputError(f"--coordinator is {coordinator!r}; it must be HOST:PORT")
    if not 0 <= process < processes:
        raise InputError(f"--process-id {process} is not below --processes {processes}")
    local = address[1] in ("127.0.0.1", "localhost", "[::1]")
    return {
        "coordinator_address": coordinator,
        "coordinator_bind_address": coordinator if local else None,
        "num_processes": processes,
        "process_id": process,
        "cluster_detection_method": "deactivate",  # or JAX would probe for clouds of every kind
    }
