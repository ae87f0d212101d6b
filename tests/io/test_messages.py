"""Whatever a file holds, a message about it stays short and shows where it was cut."""

import numpy as np
import pytest

from jaxnorm.errors import InputError, quoted
from jaxnorm.io.tables.recordings import Recordings
from jaxnorm.io.tables.writing import plan_output, write_output

HUGE = "first " + "a/b c " * 5000 + "last"


def assert_short(error):
    assert "'first a/b" in str(error) and "..." in str(error) and "last" in str(error)
    assert len(str(error)) < 500


def test_short_text_is_quoted_whole():
    assert quoted("sox a/b.wav -t wav - |") == "'sox a/b.wav -t wav - |'"
    assert quoted(b"\xff") == r"b'\xff'"


def test_only_the_start_of_raw_bytes_is_quoted():
    assert quoted(b"a" * 5000 + b"z") == f"b'{'a' * 32}...'"


@pytest.mark.parametrize("key", [HUGE, HUGE + "\0"], ids=["spaces", "nul"])
def test_a_huge_key_gives_a_short_message(tmp_path, key):
    with pytest.raises(InputError) as caught:
        write_output(plan_output(tmp_path / "a.ark"), iter([(key, np.zeros((1, 1)))]))
    assert_short(caught.value)


def test_a_huge_command_gives_a_short_message(tmp_path):
    (tmp_path / "wav.scp").write_text(f"key {HUGE} |\n")
    with pytest.raises(InputError, match="shell command") as caught:
        Recordings(allow_commands=False).of_directory(tmp_path)
    assert_short(caught.value)
