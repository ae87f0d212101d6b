"""What crosses to the device, and the branches of accelerators. They run on the CPU here."""

import json
from pathlib import Path

import pytest

from jaxnorm.cli.main import main

pytestmark = pytest.mark.slow

TRANSFERS = Path(__file__).parents[2] / "scripts" / "transfers.py"
SAT = """
decoding.held_out = 0

[[systems]]
name = "sat"
stages = [
    { do = "normalize", method = "mvn" },
    { do = "deltas" },
    { do = "monophones", alignments = 1 },
    { do = "triphones" },
    { do = "sat", iterations = 1 },
    { do = "sat", iterations = 1 },
]
adapt = []
"""
EVERY_STATISTIC = """
import json, sys, warnings
import jax

if sys.argv[2] == "accelerator":
    jax.default_backend = lambda: "gpu"
    fork = jax.lax.platform_dependent

    def default_branch(*arguments, default, **others):
        # Batched factorizations would deadlock on a CPU.
        if sys._getframe(1).f_globals["__name__"].endswith("factor"):
            return fork(*arguments, default=default, **others)
        return default(*arguments)

    jax.lax.platform_dependent = default_branch

import jaxnorm
from jaxnorm.parallel import shards, sizes

shards._rows = lambda *_: 4096
if sys.argv[2] == "accelerator":
    sizes.device_memory = lambda: 0  # so that every shard is streamed

front = [{"do": "normalize", "method": "gaussianize"}, {"do": "deltas", "order": 1}]
stages = [{"do": "monophones", "alignments": 2}, {"do": "lda", "dims": 12}]
stages += [{"do": "triphones", "silences": 2}, {"do": "mllt", "iterations": 1}]
systems = [
    {"name": "base", "stages": front + stages, "test": False},
    {"name": "sat", "base": "base", "stages": [{"do": "sat", "iterations": 1}]},
    {"name": "dsat", "base": "base", "stages": [{"do": "mean-sat"}, {"do": "dsat"}]},
]
systems = [system | {"likelihood": True} for system in systems]
warnings.simplefilter("ignore")
recipe = {"systems": systems, "decoding": {"held_out": 0}, "speeds": []}
print(json.dumps(jaxnorm.run_recipe(recipe, data=sys.argv[1])["rows"]))
"""


def finished(process):
    output, messages = process.communicate()
    assert process.returncode == 0, messages
    return json.loads(output)


def test_an_iteration_of_sat_on_an4_takes_few_dispatches_and_bytes(test_data, tmp_path, python):
    (recipe := tmp_path / "sat.toml").write_text(SAT)
    arguments = TRANSFERS, recipe, test_data / "an4", "--cold", "--json"
    rows = finished(python(*arguments, env={"JAXNORM_BATCH_SCALE": "8"}))
    _, iteration = (row for row in rows if row["stage"] == "  sat")
    assert 0 < iteration["dispatches"] <= 20
    assert 0 < iteration["up"] + iteration["down"] < 10e6
    # The features alone, 13 numbers for each of 250,000 frames, have been seen to go up.
    assert rows[-1]["up"] > 13e6


def test_streamed_shards_in_an_accelerators_batches_give_the_cpus_results(small_corpus, python):
    env = {"JAXNORM_BATCH_SCALE": "1"}
    started = [
        python("-c", EVERY_STATISTIC, small_corpus, kind, env=env)
        for kind in ("cpu", "accelerator")
    ]
    for ours, theirs in zip(*map(finished, started), strict=True):
        assert ours["log_likelihood"] == pytest.approx(theirs["log_likelihood"], rel=0.01)
        assert abs(ours["errors"] - theirs["errors"]) <= 1


def test_check_device_runs_a_whole_experiment(monkeypatch, capsys):
    monkeypatch.setattr("jaxnorm.experiments.device_check.cases", dict)
    assert main(["check-device"]) == 0
    assert "ablation: WER" in capsys.readouterr().out
