"""What Slurm's environment says of a process: its place among the others, and its devices."""

import re
from collections.abc import Mapping

from jaxnorm.errors import InputError

_FIRST_PORT, _PORTS = 61440, 4096
_OWN_GPUS = ("SLURM_GPUS_PER_TASK", "SLURM_GPU_BIND", "SLURM_TRES_BIND")


def number(environment: Mapping[str, str], name: str) -> int:
    if not (value := environment.get(name, "")).isdecimal():
        raise InputError(f"--distributed needs Slurm's srun, which sets {name}; it is {value!r}")
    return int(value)


def coordinator(environment: Mapping[str, str]) -> str:
    """The first node of a list such as gpu[07-09],cpu1, and a port that follows from the job."""
    nodes = environment["SLURM_STEP_NODELIST"]
    first = re.sub(r"\[([^-,\]]*)[^\]]*\]", r"\1", nodes).partition(",")[0]
    port = _FIRST_PORT + number(environment, "SLURM_JOB_ID") % _PORTS
    return f"{first}:{environment.get('JAX_COORDINATOR_PORT', port)}"


def own_devices(environment: Mapping[str, str]) -> list[int] | None:
    """This task's share of the GPUs that it sees, or None for all of them.

    Left to itself, JAX would give every task one, even if it is alone on a node with eight.
    """
    tasks, place = _tasks_on_node(environment), int(environment.get("SLURM_LOCALID", 0))
    visible = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    has_its_own = "JAX_LOCAL_DEVICE_IDS" in environment or any(
        environment.get(name, "none") != "none" for name in _OWN_GPUS
    )
    if tasks == 1 or has_its_own:
        return None
    if not visible:
        return [place]
    count = len(visible.split(","))
    return list(range(place, count, tasks)) or [place % count]


def _tasks_on_node(environment: Mapping[str, str]) -> int:
    """From a list such as 2(x3),1, which has 2 for each of the first three nodes."""
    listed = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE")
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", listed or "")
    counts = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    if (node := int(environment.get("SLURM_NODEID", 0))) < len(counts):
        return counts[node]
    nodes = int(environment.get("SLURM_STEP_NUM_NODES") or environment.get("SLURM_NNODES", "1"))
    return -(-number(environment, "SLURM_NTASKS") // nodes)
