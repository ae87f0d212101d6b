"""The pure functions, run over lists and streams of utterances."""
