"""`jaxnorm run` as real processes: killed, on several devices, and two at once on loopback."""

import json
import socket

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("processes")]

RECIPE = """
speeds = []

[decoding]
lm_weights = [10, 20]
word_penalties = [0]
held_out = 0.2
refit = "none"
exact_arcs = 0

[[systems]]
name = "monophones"
stages = [{ do = "normalize", method = "mvn" }, { do = "monophones", alignments = 4 }]

[[systems]]
name = "sat"
base = "monophones"
stages = [
    { do = "lda" },
    { do = "state-mllt" },
    { do = "train", alignments = 0 },
    { do = "sat", iterations = 1 },
]

[[systems]]
name = "network"
base = "sat"
stages = [{ do = "network", width = 32, share = 0.2 }]
"""
PATIENCE = 600


@pytest.fixture(scope="module")
def start(small_corpus, tmp_path_factory, python):
    (recipe := tmp_path_factory.mktemp("recipe") / "recipe.toml").write_text(RECIPE)

    def start(out, *flags, devices=1, env=()):
        arguments = ["run", recipe, "--data", small_corpus, "--out", out, *flags]
        env = {"JAX_NUM_CPU_DEVICES": str(devices), **dict(env)}
        return python("-m", "jaxnorm", *arguments, env=env)

    return start


def start_pair(start, out):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2"]
    return [start(out, *flags, "--process-id", str(index)) for index in range(2)]


def start_under_slurm(start, out):
    """As srun would with a task on each of two nodes, which are both the loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        job = {"JAX_COORDINATOR_PORT": str(probe.getsockname()[1]), "SLURM_JOB_ID": "7"}
    job |= {"SLURM_STEP_NODELIST": "127.0.0.1,127.0.0.1", "SLURM_STEP_TASKS_PER_NODE": "1(x2)"}
    job |= {"SLURM_NTASKS": "2", "SLURM_LOCALID": "0"}
    tasks = (job | {"SLURM_PROCID": index, "SLURM_NODEID": index} for index in "01")
    return [start(out, "--distributed", env=task) for task in tasks]


def finish(process, out):
    table, log = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, log
    return json.loads((out / "results.json").read_text()), table, log


def wait_for(process, stage):
    assert any(line.split()[-1] == stage for line in process.stderr if line.strip())


@pytest.fixture(scope="module")
def unbroken(start, tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    results, _, log = finish(start(out, env={"JAX_LOG_COMPILES": "1"}), out)
    return results | {"programs": log.count("Finished XLA compilation of")}


def test_a_run_compiles_few_programs(unbroken):
    assert 20 < unbroken["programs"] <= 75


def assert_agree(results, unbroken):
    """Sums in another order round differently, which may move a near tie."""
    for ours, theirs in zip(results["systems"], unbroken["systems"], strict=True):
        assert ours["log_likelihood"] == pytest.approx(theirs["log_likelihood"], abs=0.02)
    for ours, theirs in zip(results["rows"], unbroken["rows"], strict=True):
        assert ours["words"] == theirs["words"]
        assert abs(ours["errors"] - theirs["errors"]) <= 1


def test_a_killed_run_resumes_to_the_same_rows(start, unbroken, tmp_path):
    wait_for(process := start(tmp_path), "train")
    process.kill()
    process.communicate()
    assert not (tmp_path / "results.json").exists()
    results, _, log = finish(start(tmp_path), tmp_path)
    assert results["rows"] == unbroken["rows"]
    assert results["systems"] == unbroken["systems"]
    assert "   monophones" not in log


def test_four_devices_agree_with_one(start, unbroken, tmp_path):
    results, _, _ = finish(start(tmp_path, devices=4), tmp_path)
    assert results["device"]["devices"] == 4
    assert_agree(results, unbroken)


def test_two_processes_end_when_one_dies_then_resume_and_agree_with_one(start, unbroken, tmp_path):
    first, second = start_pair(start, tmp_path)
    wait_for(first, "lda")
    second.kill()
    first.communicate(timeout=PATIENCE)
    assert first.returncode != 0
    first, second = start_under_slurm(start, tmp_path)
    results, table, log = finish(first, tmp_path)
    assert finish(second, tmp_path)[1].count("monophones") == 0 < table.count("monophones")
    assert "   monophones" not in log
    assert results["device"]["processes"] == 2
    assert_agree(results, unbroken)
