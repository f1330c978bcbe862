"""`stream=text`: from a column of text to predictions for a new file."""

import csv
import random
import shutil
from pathlib import Path

import pytest
import torch
from cli_toys import mlcb, summary
from pretrained_toys import save_text_model

from mlcb_torch.cli.predict import main as mlcb_predict
from mlcb_torch.streams.table import TextStream, encode_rows

PRAISE = {"up": ["good", "fine", "great"], "down": ["bad", "poor", "awful"]}


def reviews(count, seed):
    draw = random.Random(seed)
    for _ in range(count):
        mood = draw.choice(list(PRAISE))
        yield f"a {draw.choice(PRAISE[mood])} {draw.choice(['film', 'book'])}", mood


def write(path, header, rows):
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *rows])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_texts_are_passed_through_as_they_are_written():
    bodies = ['Née "X",\nsaid NO', "N/A", "12", "", "日本語"]
    write("t.csv", ["title", "y", "body"], [["T", "ab"[n % 2], b] for n, b in enumerate(bodies)])
    stream = TextStream("t.csv", ["title", "body"], "y", shuffle=False, holdout=0)
    assert stream.next_batch(1).x == [f"T\n\n{body}" if body else "T" for body in bodies]
    (new,) = encode_rows([{"body": "b", "title": ""}], stream.preprocessing())
    assert (stream.info.input_shape, new.x) == ((), ["b"])


@pytest.mark.parametrize(
    ("text", "complaint"), [(None, "`text=COLUMN`"), ("reveiw", "review"), ("mood", "target")]
)
def test_a_wrong_text_column_is_refused(text, complaint):
    write("t.csv", ["review", "mood"], reviews(20, 0))
    with pytest.raises(ValueError, match=complaint):
        TextStream("t.csv", text, "mood")


@pytest.mark.slow
def test_a_run_resumes_exactly_and_its_winner_predicts_without_the_hub():
    write("t.csv", ["review", "mood"], reviews(400, 0))
    command = ["stream=text", "stream.path=t.csv", "stream.text=review", "stream.target=mood"]
    command += ["pool=pretrained_text", f"pool.model.name={save_text_model(Path('hub'))}"]
    mlcb(*command, "rounds=80", "hydra.run.dir=whole")
    mlcb(*command, "hydra.run.dir=resumed")
    assert summary("resumed")["examples"] == 360
    mlcb(*command, "rounds=80", "resume=resumed")
    weights = [
        torch.load(f"{run}/best_model.pt", weights_only=True) for run in ("whole", "resumed")
    ]
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    shutil.rmtree("hub")
    texts, moods = zip(*reviews(40, 1), strict=True)
    write("new.csv", ["review"], zip(texts))
    assert mlcb_predict(["whole", "new.csv", "-o", "out.csv"]) == 0
    answers = csv.DictReader(Path("out.csv").read_text().splitlines())
    assert tuple(answer["prediction"] for answer in answers) == moods
