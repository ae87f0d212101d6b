"""Viterbi and forward-backward on any log-likelihoods."""
