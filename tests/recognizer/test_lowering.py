"""The recognizer's kernels lower for accelerators. Lowered, not run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.em import em_update, split_components
from jaxnorm.gmm.full import merge_components
from jaxnorm.gmm.statistics import Moments, add_runs, moment_shapes
from jaxnorm.hmm.criteria import mmi_contrast, mmi_objective, mpe_contrast
from jaxnorm.hmm.graph import dense_graph
from jaxnorm.hmm.inference import viterbi
from jaxnorm.recognizer.acoustics.model import prepare
from jaxnorm.recognizer.acoustics.scoring import Blocks, Silences, score_blocks
from jaxnorm.search.layout import lay_out
from jaxnorm.search.tokens import first_tokens, pass_tokens
from jaxnorm.transforms.class_gmm import ClassGmm
from jaxnorm.transforms.tree import RegressionTree
from tests.search.toy import STATES, Toy

GRAPH = dense_graph(np.zeros(3), np.zeros((3, 3)))
INDEX = np.zeros(2, np.int32)


def training(gmm, x):
    starts = (Moments(*map(jnp.zeros, moment_shapes(gmm, full=full))) for full in (False, True))
    moments, full = (add_runs(start, gmm, x, INDEX, x[..., 0]) for start in starts)
    return split_components(em_update(gmm, moments), np.full(3, 2)), full


def scoring(gmm, x):
    found = []
    classes = ClassGmm.start(gmm, RegressionTree.flat([0, 1, 1]))
    for density in (gmm, classes, merge_components(gmm)):
        table = jax.tree.map(lambda leaf: leaf[None], prepare(density))
        for states in (None, np.zeros((2, 2), np.int32)):
            silences = Silences(np.array([[0, 1]]), np.zeros((1, 2), np.float32))
            blocks = Blocks(x, x[:, 0, 0] > 0, INDEX, states)
            found.append(score_blocks((table, silences), blocks))
    return found


def sequences(gmm, x):
    def one(scores):
        return (
            viterbi(GRAPH, scores),
            mmi_contrast(GRAPH, GRAPH, scores, boost=0.1),
            mpe_contrast(GRAPH, GRAPH, scores, phones=np.arange(3)),
            jax.grad(mmi_objective, 2)(GRAPH, GRAPH, scores),
        )

    return jax.vmap(one)(jax.vmap(gmm.log_likelihoods)(x))


def token_passing(gmm, x):
    toy = Toy(cross_word=True)
    bigram = toy.vocabulary.grammar().bigram
    lexicon = lay_out(toy.vocabulary, toy.topology, bigram, toy.lexical, 16.0)

    def one(scores):
        every_state = jnp.tile(scores, (1, STATES // 3))
        return pass_tokens(lexicon, first_tokens(lexicon), every_state, beam=9.0, ends=4, stride=2)

    return jax.vmap(one)(jax.vmap(gmm.log_likelihoods)(x))


@pytest.mark.parametrize("function", [training, scoring, sequences, token_passing])
def test_lowers(function):
    gmm = Gmm(*(np.ones(shape, np.float32) for shape in ((3, 2), (3, 2, 4), (3, 2, 4))))
    x = np.ones((2, 8, 4), np.float32)
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(gmm, x).mlir_module()
    assert "callback" not in text and "f64>" not in text
    products = re.findall(r".*dot_general.*:.*->.*", text)
    assert products and all("HIGHEST" in line for line in products)
