"""From log-likelihoods, a lexicon and a language model to words."""
