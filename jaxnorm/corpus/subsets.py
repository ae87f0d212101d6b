"""Which of LibriSpeech's subsets in a folder serve as the sets of a corpus."""

from pathlib import Path

from jaxnorm.io.tables.librispeech import is_librispeech

SETS = ("train", "dev", "test")

# Mini LibriSpeech is cut from the full corpus.
_CUT_FROM = {"train-clean-5": "train-clean-100"}


def find_subsets(root: Path, name: str) -> list[Path]:
    """The subsets of a set, such as train-clean-100 of "train". Clean ones come first.

    One that a user has linked to from train, dev or test has its use already.
    """
    subsets = [path for path in sorted(root.glob(f"{name}-*")) if is_librispeech(path)]
    links = [path for part in SETS if subsets for path in (root / part, *root.glob(f"{part}/*"))]
    linked = {link.resolve() for link in links}
    return [path for path in subsets if path.resolve() not in linked]


def chosen_subsets(root: Path, name: str) -> list[Path]:
    """All of them for training, but one to score: test-clean and test-other are never pooled."""
    subsets = find_subsets(root, name)
    if name != "train":
        return subsets[:1]
    present = {path.name for path in subsets}
    return [path for path in subsets if _CUT_FROM.get(path.name) not in present]
