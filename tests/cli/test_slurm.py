import pytest

from jaxnorm.cli import slurm

EIGHT = {"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7", "SLURM_LOCALID": "1"}


@pytest.mark.parametrize(
    ("environment", "devices"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x32)", "SLURM_NODEID": "9", "SLURM_LOCALID": "0"}, None),
        ({"SLURM_NTASKS": "4", "SLURM_STEP_NUM_NODES": "4", "SLURM_LOCALID": "0"}, None),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x2)"}, [1]),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "2"}, [1, 3, 5, 7]),
        ({"SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_GPUS_PER_TASK": "2"}, None),
        ({"SLURM_STEP_TASKS_PER_NODE": "4", "CUDA_VISIBLE_DEVICES": "3"}, [0]),
    ],
)
def test_no_gpu_of_a_node_is_left_idle(environment, devices):
    assert slurm.own_devices(EIGHT | environment) == devices


@pytest.mark.parametrize(
    ("nodes", "first"), [("n1", "n1"), ("gpu[07-09,12],cpu1", "gpu07"), ("r[1-2]n[3,5]", "r1n3")]
)
def test_the_first_node_coordinates(nodes, first):
    environment = {"SLURM_STEP_NODELIST": nodes, "SLURM_JOB_ID": "4097"}
    assert slurm.coordinator(environment) == f"{first}:61441"
