"""The public functions on a mesh from `jax.make_mesh`, whose axes are explicit."""

from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("checks", ["stays split", "traces", "agrees"])
def test_four_devices_give_what_one_does(checks, python):
    process = python("-m", "tests.numerics.on_a_mesh", checks, cwd=Path(__file__).parents[2])
    failures, errors = process.communicate()
    assert not process.returncode, errors
    assert not failures, failures
