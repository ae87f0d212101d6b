import jax
import numpy as np
import pytest

import jaxnorm
from jaxnorm.cli import info
from jaxnorm.cli.main import main
from jaxnorm.parallel.compiling import known_options


def test_features_too_wide_for_a_full_matrix_are_refused_with_the_limit(tmp_path, capsys):
    wide = np.random.default_rng(0).normal(size=(20, 2**16)).astype("f")
    np.save(path := tmp_path / "wide.npy", wide)
    assert main(["normalize", str(path), str(tmp_path / "out.npy"), "--method", "transport"]) == 1
    assert "limited to 8192 dimensions" in capsys.readouterr().err
    with pytest.raises(jaxnorm.InputError, match=r"LDA .* limited to 8192"):
        jaxnorm.accumulate_lda(wide, np.arange(20) % 2, classes=2)


def test_an_allocation_that_fails_is_no_traceback(monkeypatch, capsys):
    monkeypatch.setattr(info, "run", lambda _: jax.numpy.ones((2**26, 2**26)).block_until_ready())
    assert main(["info", "anything"]) == 1
    assert "out of memory" in capsys.readouterr().err


def test_an_option_that_xla_lacks_costs_only_itself():
    options = {"xla_backend_optimization_level": 1, "xla_cpu_no_such_option": True}
    assert known_options(options) == {"xla_backend_optimization_level": 1}
