"""The cache of compiled programs only ever costs time."""

import os
import subprocess
import sys

import numpy as np

from jaxnorm import read_features, write_features
from jaxnorm.cli.main import main
from jaxnorm.experiments import device_check


def test_a_damaged_or_unwritable_cache(tmp_path):
    write_features(tmp_path / "x.ark", {"a": np.array([[1.0], [3.0]], np.float32)})
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}

    def normalize(cache):
        command = [
            sys.executable,
            "-m",
            "jaxnorm",
            "normalize",
            "x.ark",
            "y.ark",
            "--method",
            "cmn",
        ]
        own = environment | {"JAXNORM_COMPILE_CACHE": str(tmp_path / cache)}
        done = subprocess.run(command, cwd=tmp_path, env=own, capture_output=True, text=True)
        assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
        assert read_features(tmp_path / "y.ark")["a"].tolist() == [[-1], [1]]
        return list((tmp_path / "cache").glob("*/jit__map_rows-*"))

    (program,) = normalize("cache")
    program.write_bytes(program.read_bytes()[:99])
    assert normalize("cache") == [program] and program.stat().st_size > 99
    normalize("x.ark/under a file")


def test_the_check_of_a_device_fails_on_short_products(monkeypatch, capsys):
    x = np.random.default_rng(0).normal(size=(2, 9, 9)).astype(np.float32)

    def rounded(x):
        return (x.astype("bfloat16").astype(x.dtype) if x.dtype == np.float32 else x) @ x

    cases = {
        "whole": device_check.Case(lambda x: x @ x, (x,)),
        "short": device_check.Case(rounded, (x,)),
    }
    monkeypatch.setattr(device_check, "cases", lambda: cases)
    assert main(["check-device", "--kernels-only"]) == 1
    *_, whole, short = capsys.readouterr().out.splitlines()
    assert whole.endswith("ok") and "FAILED" in short
