from jaxnorm.scoring.word_errors import count_errors


def test_errors_are_counted_by_kind():
    assert count_errors(["a", "b", "c", "d", "e"], ["x", "a", "b", "y", "e"]) == (5, 1, 1, 1)
    assert count_errors(["a", "b"], []) == (2, 0, 2, 0)
    assert count_errors([], ["a"]) == (0, 1, 0, 0)


def test_tags_are_not_scored_unless_asked():
    reference = ["[noise]", "YES", "<unk>", "NO", "{cough}"]
    assert count_errors(reference, ["YES", "++breath++", "NO"]) == (2, 0, 0, 0)
    assert count_errors(reference, ["YES", "NO"], tags=True) == (5, 0, 3, 0)
