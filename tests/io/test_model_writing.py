import re
import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from jaxnorm.cli.main import main
from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.io.tables.writing import write_features
from jaxnorm.io.trained.kaldi_model import read_kaldi_model, write_kaldi_model
from scripts.fuzz_samples import kaldi_model

MEANS = np.random.default_rng(0).normal(size=(4, 2, 3))


def copy(source, target, dims, *flags):
    write_features(identity := target.with_name("identity.mat"), {"identity": np.eye(dims)})
    assert main(["transform-means", str(identity), str(source), str(target), *flags]) == 0
    return target.read_bytes()


def split_gconsts(data):
    """A binary model's other bytes, and its gconsts."""
    head, *mixtures = data.split(b"<GCONSTS> FV \4")
    sizes = [struct.unpack_from("<i", mixture)[0] for mixture in mixtures]
    pairs = list(zip(mixtures, sizes, strict=True))
    gconsts = [np.frombuffer(mixture, "<f4", size, 4) for mixture, size in pairs]
    return [head, *(mixture[4 + 4 * size :] for mixture, size in pairs)], np.concatenate(gconsts)


def test_the_identity_gives_back_kaldis_bytes_even_by_way_of_text(parity, tmp_path):
    copy(parity / "final.mdl", tmp_path / "text", 39, "--text")
    kaldis, their_gconsts = split_gconsts((parity / "final.mdl").read_bytes())
    for source in (parity / "final.mdl", tmp_path / "text"):
        ours, our_gconsts = split_gconsts(copy(source, tmp_path / "binary", 39))
        assert ours == kaldis
        assert_allclose(our_gconsts, their_gconsts, rtol=1e-6)


def test_text_is_kaldis_line_for_line(parity, tmp_path):
    ours = copy(parity / "final.mdl", tmp_path / "text", 39, "--text").decode()
    kaldis, number = (parity / "final.txt.mdl").read_text(), re.compile(r"-?\d[-+.e\d]*")
    words = [[line.split() for line in number.sub("0", t).splitlines()] for t in (ours, kaldis)]
    assert words[0] == words[1]
    assert_allclose(*(np.array(number.findall(t), float) for t in (ours, kaldis)), rtol=2e-6)


@pytest.mark.parametrize("split", [False, True])
def test_either_kind_of_topology_goes_between_text_and_binary(tmp_path, split):
    text, binary = (kaldi_model(MEANS, np.exp(MEANS), text=t, split=split) for t in (True, False))
    (tmp_path / "planted").write_bytes(text)
    copy(tmp_path / "planted", tmp_path / "text", 3, "--text")
    ours = copy(tmp_path / "text", tmp_path / "binary", 3)
    assert split_gconsts(ours)[0] == split_gconsts(binary)[0]


def test_new_mixtures_take_the_transitions_of_a_model(tmp_path):
    like, new = tmp_path / "final.mdl", tmp_path / "new.mdl"
    like.write_bytes(kaldi_model(MEANS, np.exp(MEANS), text=False, split=False))
    gmm = Gmm(np.array([[1, 0], [0, 1], [0.5, 0.5], [0.2, 0.8]]), 2 * MEANS, np.exp(-MEANS))
    write_kaldi_model(new, gmm, like=like)
    read, used = read_kaldi_model(new), gmm.weights > 0
    assert_array_equal(read[1:], read_kaldi_model(like)[1:])
    for ours, given in zip(read.gmm, gmm, strict=True):
        assert_allclose(ours[used], given[used], rtol=1e-6)
    gconsts = split_gconsts(new.read_bytes())[1]
    densities = norm.pdf(0, gmm.means, np.sqrt(gmm.variances)).prod(axis=-1)
    assert_allclose(np.exp(gconsts), np.delete(gmm.weights * densities, 1), rtol=1e-4, atol=1e-30)
    for spoiled, message in [
        (Gmm(*(part[:3] for part in gmm)), "3 states, but .* 4 pdfs"),
        (gmm._replace(weights=0 * gmm.weights), "pdf 0 has no weight"),
        (gmm._replace(means=np.nan * gmm.means), "gmm.means"),
    ]:
        with pytest.raises(InputError, match=message):
            write_kaldi_model(new, spoiled, like=like)
    with pytest.raises(InputError, match="--allow-commands"):
        write_kaldi_model("| cat", gmm, like=like)
