"""The cache of compiled programs only ever costs time."""

import os
import subprocess
import sys

import numpy as np
import pytest

from jaxnorm import read_features, write_features
from jaxnorm.cli.main import main
from jaxnorm.experiments import device_check
from jaxnorm.parallel.kept import kernel_name

pytestmark = pytest.mark.slow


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
        assert not list((tmp_path / "cache").glob("*/jit__map_rows*")), "none is kept twice"
        return list((tmp_path / "cache").glob("*/kernel-*"))

    (program,) = normalize("cache")
    program.write_bytes(program.read_bytes()[:99])
    assert normalize("cache") == [program] and program.stat().st_size > 99
    made = program.stat().st_mtime_ns
    assert normalize("cache") == [program] and program.stat().st_mtime_ns == made
    normalize("x.ark/under a file")


def test_a_kept_kernel_is_not_traced_again_and_finds_lapack(tmp_path):
    script = """
import sys, numpy as np
from jaxnorm.numerics import linalg
from jaxnorm.parallel.compiling import compiled
if sys.argv[1] == "again":
    del linalg.whitener
print(compiled(linalg.positive_inverse)(np.diag(np.float32([4, 16]))).sum())
"""
    environment = os.environ | {"JAXNORM_KEPT_PROGRAMS": str(tmp_path)}
    for time in ("first", "again"):
        command = [sys.executable, "-c", script, time]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.stdout == "0.3125\n", done.stderr


def test_only_the_packages_own_functions_are_kept_by_name():
    assert kernel_name(main, {"size": 1}) != kernel_name(main, {"size": 2})
    assert kernel_name(main, {"function": np.mean}) is None
    assert kernel_name(lambda x: x, {}) is None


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
