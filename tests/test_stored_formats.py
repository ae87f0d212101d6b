"""Files saved by earlier releases open and give the same results. Never write them again."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxnorm

pytestmark = pytest.mark.slow

FORMAT_1 = Path(__file__).parent / "stored" / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")


@pytest.fixture(scope="module")
def expected():
    return jaxnorm.read_features(FORMAT_1 / "expected.npz")


def test_normalizers_references_and_transforms(expected):
    x, fitted = expected["x"], jaxnorm.load(FORMAT_1 / "fitted.safetensors")
    for name, own in fitted["maps"].items():
        np.testing.assert_allclose(own.apply(x), expected[name], atol=1e-4)
    for method, reference in fitted["references"].items():
        [y] = jaxnorm.normalize_utterances([x], method, reference=reference)
        np.testing.assert_allclose(y, expected[f"to-{method}"], atol=1e-3)
    np.testing.assert_allclose(fitted["lda"].transform.apply(x), expected["lda"], atol=1e-4)
    np.testing.assert_allclose(fitted["fmllr"].transform.apply(x), expected["fmllr"], atol=1e-4)


@pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning")
@pytest.mark.parametrize("name", ["adaptive", "classes", "full"])
def test_systems(name, expected):
    [found] = jaxnorm.transcribe(FORMAT_1 / f"{name}.safetensors", FORMAT_1 / "synthetic.flac")
    np.testing.assert_allclose(found.features, expected[name], atol=0.02)
    assert f"{name} {found.text}" in (FORMAT_1 / "text").read_text().splitlines()


@pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning")
def test_a_system_of_format_2():
    """With a trigram, context across words, kinds of silence, a noise and the beam search."""
    expected = json.loads((FORMAT_2 / "expected.json").read_text())
    system = FORMAT_2 / "lattices.safetensors"
    [found] = jaxnorm.transcribe(system, FORMAT_1 / "synthetic.flac", n_best=3)
    assert [list(word) for word in found.words] == expected["words"]
    texts, scores = zip(*found.alternatives, strict=True)
    assert list(texts) == expected["alternatives"]
    np.testing.assert_allclose(scores, expected["scores"], atol=0.1)


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    with pytest.raises(jaxnorm.InputError, match="Moments could not be loaded"):
        jaxnorm.save(tmp_path / "file", {"a": jaxnorm.Moments(0, 0, 0, 0)})
    assert not list(tmp_path.iterdir())
