import gzip
import tracemalloc
from pathlib import Path

import kaldi_native_io as native
import numpy as np
import pytest

from jaxnorm.cli.main import main
from jaxnorm.errors import InputError
from jaxnorm.io.trained.alignments import read_posteriors
from jaxnorm.io.trained.kaldi_model import KaldiModel
from scripts.fuzz_samples import sized

# The first three are stored just as an alignment or a vector would be.
POSTERIORS = {
    "nothing": [],
    "empty": [[], []],
    "lone": [[(3, 0.5), (1, 0.5)]],
    "usual": [[(2, 1.0)], [], [(1, 0.25), (3, 0.75)], []],
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_lists(*arguments, **options):
    lists = {}
    for key, (*entries, length) in read_posteriors(*arguments, **options).items():
        lists[key] = [[] for _ in range(length)]
        for frame, *pair in zip(*entries, strict=True):
            lists[key][frame].append(tuple(pair))
    return lists


@pytest.mark.parametrize("form", ["ark", "ark,t"])
def test_what_kaldis_writer_wrote_by_every_route(form, capsys):
    with native.PosteriorWriter(f"{form},scp:post,post.scp") as writer:
        for key, frames in POSTERIORS.items():
            writer.write(key, frames)
    Path("post.gz").write_bytes(gzip.compress(Path("post").read_bytes()))
    for source in ("post", "post.gz", "post.scp", "ark,s,cs:cat post |"):
        assert as_lists(source, allow_commands=True) == POSTERIORS
    model = KaldiModel(None, np.array([-1, 0, 0, 5]), None)
    assert as_lists("post", model)["usual"] == [[(0, 1.0)], [], [(0, 0.25), (5, 0.75)], []]
    assert main(["info", "post"]) == 0
    described = " ".join(capsys.readouterr().out.split())
    assert "frames 7 (0 to 4 for a key) posteriors 5, or 0.71 a frame" in described
    assert "ids 3 from 1 to 3" in described


def test_kaldis_own_posteriors(test_data):
    path = test_data / "kaldi" / "sat" / "post.ark"
    assert as_lists(path) == dict(native.SequentialPosteriorReader(f"ark:{path}"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"k \0B" + sized(2, 1, 7, 1.0, 2**31 - 1, 7, 1.0), "'k', byte 24: .* frame 1 of 2"),
        (b"k \0B" + sized(2, 1, 7, 1.0, -1, 7, 1.0), "'k', byte 24: .* frame 1 of 2"),
        (b"k \0B" + sized(2, 1, 7, 1.0, 1, 7), "'k', byte 24: posteriors truncated"),
        (b"k \0B" + sized(2**31 - 1, 1, 7, 1.0), "'k', byte 9: truncated"),
        (b"k \0B" + sized(2, 1, 7, 1.0, 1, 7, np.nan), "'k': frame 1 has a posterior of nan"),
        (b"k [ 7 1 ] [ 7 -1 ]", "'k': frame 1 has a posterior of -1"),
        (b"k [ 7 1 ] [ 7 ]", "'k', byte 9: frame 1"),
        (b"k [ 7 1 ] [ 7 1", "'k', byte 9: frame 1"),
        (b"k [ 7 1 ] [ 7 0,5 ]", "'k', byte 9: frame 1.*0,5"),
        (b"k [ 7 1 ] [ 7.5 1 ]", "'k', byte 9: frame 1"),
        (b"k [ 7 7 8 8 ]", "found an alignment"),
        (b"k \0B" + sized(2, 7, 7), "found an alignment"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_is_named_without_a_large_allocation(data, message):
    Path("post").write_bytes(data)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_posteriors("post")
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()
