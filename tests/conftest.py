import os
from pathlib import Path

import jax
import pytest


@pytest.fixture(scope="session")
def test_data():
    """The folder with AN4 and Kaldi's outputs."""
    folder = os.environ.get("JAXNORM_TEST_DATA")
    if not folder:
        pytest.skip("set JAXNORM_TEST_DATA to the folder that holds an4/ and kaldi/")
    return Path(folder)


@pytest.fixture(scope="session")
def parity(test_data):
    return test_data / "kaldi" / "parity"


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
