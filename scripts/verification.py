"""Verify the speakers of dev/ by cosine scoring, after an LDA of three vectors a speaker.

python scripts/verification.py CORPUS
"""

import argparse
from pathlib import Path

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import roc_curve

import jaxnorm
from jaxnorm.corpus.utterances import by_speaker, load_utterances
from jaxnorm.sklearn import LDA

_RATE, _DIMS = 16000, 39


def vectors(folder: Path, speakers: int | None, each: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and deviation of each utterance's filterbanks, and its speaker."""
    groups = list(by_speaker(load_utterances(folder)).values())[:speakers]
    chosen = [one for own in groups for one in own[:each]]
    waves, keys = [one.audio.read(_RATE) for one in chosen], [one.key for one in chosen]
    config = jaxnorm.FeatureConfig(kind="fbank", bins=40)
    features = jaxnorm.extract_features(waves, keys, rate=_RATE, config=config)
    moments = [np.concatenate([x.mean(axis=0), x.std(axis=0)]) for x in features]
    return np.array(moments), np.array([one.speaker for one in chosen])


def equal_error_rate(vectors: np.ndarray, labels: np.ndarray) -> float:
    unit = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    pairs = np.triu_indices(len(labels), 1)
    false, hits, _ = roc_curve((labels[:, None] == labels)[pairs], (unit @ unit.T)[pairs])
    return float(false[np.argmin(np.abs(1 - hits - false))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    corpus = parser.parse_args().corpus
    trials, labels = vectors(corpus / "dev", None, 20)
    for speakers in (40, None):
        x, y = vectors(corpus / "train", speakers, 3)
        dims = min(_DIMS, len(set(y)) - 1)
        for shrinkage in (None, 0.1, "auto"):
            ours = LDA(dims, shrinkage=shrinkage, centred=True).fit(x, y).transform(trials)
            line = f"{len(set(y))} speakers, shrinkage {shrinkage}: "
            line += f"{equal_error_rate(ours, labels):.1%}"
            if shrinkage:
                peer = LinearDiscriminantAnalysis(solver="eigen", shrinkage=shrinkage).fit(x, y)
                theirs = (trials - x.mean(axis=0)) @ peer.scalings_[:, :dims]
                line += f", scikit-learn {equal_error_rate(theirs, labels):.1%}"
            print(line)


if __name__ == "__main__":
    main()
