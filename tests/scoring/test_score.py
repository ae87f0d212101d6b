import gzip
import json
import re
import shutil
import subprocess

import jiwer
import kaldialign
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxnorm import DataWarning, InputError, score
from jaxnorm.cli.main import main
from jaxnorm.scoring.pairs import pair_words

RANDOM = np.random.default_rng(0)
WORDS = np.array(["a", "bee", "sea", "dé", "12", "3"])
SAID = {f"s{i % 5}-{i}": " ".join(RANDOM.choice(WORDS, RANDOM.integers(1, 9))) for i in range(60)}
HEARD = {key: " ".join(RANDOM.choice(WORDS, RANDOM.integers(1, 9))) for key in SAID}
SPEAKERS = {key: key[:2] for key in SAID}


def ctm(key, text):
    return "".join(f"{key} A {at}.00 0.50 {w} 0.9\n" for at, w in [*enumerate(text.split())][::-1])


WRITERS = {
    "text": lambda key, text: f"{key} {text}\n",
    "trn": lambda key, text: f"{text} ({key})\n",
    "ctm": ctm,
    "jsonl": lambda key, text: json.dumps({"id": key, "text": text}) + "\n",
}


def write(path, table, form="text", encoding="utf-8"):
    path.write_bytes("".join(WRITERS[form](*pair) for pair in table.items()).encode(encoding))
    return str(path)


def counts(row):
    return [row[name] for name in ("errors", "words", "insertions", "deletions", "substitutions")]


@pytest.mark.parametrize(("unit", "peer"), [("words", jiwer.wer), ("characters", jiwer.cer)])
def test_the_rate_is_that_of_jiwer(unit, peer):
    (row,) = score(SAID, HEARD, unit=unit)
    assert row["errors"] / row["words"] == pytest.approx(peer([*SAID.values()], [*HEARD.values()]))


@pytest.mark.skipif(not shutil.which("compute-wer"), reason="needs Kaldi's programs on PATH")
def test_the_counts_are_those_of_compute_wer(tmp_path):
    files = write(tmp_path / "ref", SAID), write(tmp_path / "hyp", dict([*HEARD.items()][2:]))
    command = ["compute-wer", "--text", "--mode=all", *(f"ark:{name}" for name in files)]
    line = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    with pytest.warns(DataWarning):
        assert counts(score(*files)[0]) == [
            int(n) for n in re.findall(r"\d+", line.split("[")[1])[:5]
        ]


@given(*[st.lists(st.sampled_from("abc"), max_size=12)] * 2)
def test_the_aligned_words_add_up_to_the_counts(said, heard):
    pairs = pair_words(said, heard, "key")
    assert [[word for word in side if word] for side in zip(*pairs, (0, 0), strict=True)] == [
        said,
        heard,
    ]
    if said:
        edits = kaldialign.edit_distance(said, heard)
        assert sum(a is None for a, _ in pairs) == edits["ins"]
        assert sum(a != b for a, b in pairs) == edits["total"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", WRITERS)
def test_each_format_is_told_by_its_name_or_its_content(form, encoding, tmp_path):
    said = write(tmp_path / "ref", SAID, form, encoding)
    packed = tmp_path / f"hyp.{form}.gz"
    write(packed, HEARD, form, encoding)
    packed.write_bytes(gzip.compress(packed.read_bytes()))
    assert counts(score(said, packed)[0]) == counts(score(SAID, HEARD)[0])


@pytest.mark.parametrize("text", ["1 2 3 4", "well (laughs)", "{cough} yes"])
def test_kaldi_text_that_resembles_another_format(text, tmp_path):
    table = dict.fromkeys(("u1", "u2", "u3"), text)
    assert score(write(tmp_path / "ref", table), table, score_tags=True)[0]["errors"] == 0


def test_one_manifest_may_hold_both_sides_and_the_speakers(tmp_path):
    records = [
        {"audio_filepath": f"/a/{k}.wav", "text": SAID[k], "pred_text": HEARD[k], "speaker": k[:2]}
        for k in SAID
    ]
    (path := tmp_path / "manifest.json").write_text("\n".join(map(json.dumps, records)))
    (row,), (wanted,) = score(path, path), score(SAID, HEARD, speakers=SPEAKERS)
    assert row["speakers"] == wanted["speakers"]
    assert counts(score(SAID, path)[0]) == counts(wanted)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("h.trn", "a (u1)\nb\n", "line 2: expected WORDS (KEY)"),
        ("h.trn", "{ a / b } (u1)\n", "alternatives"),
        ("h.ctm", "u1 1 0.0 soon a\n", "line 1: expected KEY CHANNEL"),
        ("h.jsonl", '{"id": "u1", "text": "a"}\n{"id"', "line 2: expected one JSON object"),
        ("h.jsonl", '{"id": "u1", "text": null}', "not a string"),
        ("h.jsonl", '{"id": "u1", "said": "a"}', "one of the fields"),
        ("h", "u1 a\nu1 b\n", "line 2: duplicate key 'u1'"),
        ("h", "x1 a\n", "keys such as 'x1'"),
        ("h", "rec A ann 0.00 1.50 a\n", "STM"),
    ],
)
def test_a_faulty_file_is_named(name, content, words, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=f"{name}.*{re.escape(words)}"):
        score({"u1": "a"}, tmp_path / name)


def test_missing_and_extra_keys_are_named():
    with pytest.warns(DataWarning) as caught:
        (row,) = score({"u1": "a b c", "u2": "d"}, {"u2": "d", "u9": "e"})
    assert counts(row) == [3, 4, 0, 3, 0] and (row["missing"], row["extra"]) == (["u1"], ["u9"])
    assert [str(one.message)[-2:] for one in caught] == ["u1", "u9"]
    with pytest.raises(InputError, match="no speaker for 'u2'"):
        score({"u1": "a", "u2": "d"}, {"u1": "a"}, speakers={"u1": "ann"})


def test_case_punctuation_and_tags():
    said, heard = {"u": "IT'S A WELL KNOWN STRASSE [noise]"}, {"u": "“It’s a well-known 'Straße'.”"}  # noqa: RUF001
    with pytest.warns(DataWarning, match="5 of its 5 errors are only of case or punctuation"):
        assert counts(score(said, heard)[0])[:2] == [5, 5]
    lenient = {"ignore_case": True, "ignore_punctuation": True}
    assert score(said, heard, **lenient)[0]["errors"] == 0
    assert score(said, heard, score_tags=True, **lenient)[0]["deletions"] == 1
    assert counts(score({"u": "你好 世界"}, {"u": "你 好世"}, unit="letters")[0])[:2] == [1, 4]


def test_the_command_prints_rates_differences_speakers_and_words(tmp_path, capsys):
    (data := tmp_path / "data").mkdir()
    write(data / "text", SAID), write(data / "utt2spk", SPEAKERS)
    files = [str(data), write(tmp_path / "a", HEARD), write(tmp_path / "b", SAID, "trn")]
    assert main(["score", *files, "--json"]) == 0
    first, second = json.loads(capsys.readouterr().out)["rows"]
    assert first["resampled"] == "speakers" and len(first["speakers"]) == 5
    assert first["interval"][0] < first["wer"] < first["interval"][1] and "versus" not in first
    assert second["versus"]["difference"] == -first["wer"] and second["versus"]["interval"][1] < 0

    files = (
        write(tmp_path / "r", {"u": "turn left \x1b"}),
        write(tmp_path / "h", {"u": "a turn lift \x1b"}),
    )
    assert main(["score", *files, "--aligned", "--by-speaker"]) == 0
    out = capsys.readouterr().out
    assert "  ref * turn left \\x1b\n  hyp a turn lift \\x1b\n      I      S\n" in out
    assert "2 = 66.67%" in out and "--utt2spk" in out
