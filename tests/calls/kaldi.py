"""Valid calls of what serves Kaldi's models."""

from tests.calls.models import GMM, HARD, accumulation

TWIN = GMM._replace(means=GMM.means + 1)

CALLS = {"accumulate_fmllr twin": accumulation(gmm=GMM, alignment_model=TWIN, **HARD)}
