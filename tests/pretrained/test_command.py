"""The pretrained pools, a torch data set and parking, as the command's user meets them."""

import csv
import json
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from cli_toys import failure, mlcb, summary, write_config
from PIL import Image
from pretrained_toys import save_timm_model

from mlcb_torch._storage import archive
from mlcb_torch.cli.predict import main as mlcb_predict
from mlcb_torch.export import load_best_model

pytestmark = pytest.mark.slow

DATA = """
import torch

class Noisy:
    classes = ["low", "high"]

    def __len__(self):
        return 4000

    def __getitem__(self, index):
        return torch.randn(64) + index % 2, index % 2

class Counting:
    def __len__(self):
        return 200

    def __getitem__(self, index):
        return (index + torch.arange(3 + index % 4)) % 9

def padded(rows):
    labels = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=-100)
    return {"input_ids": labels.clamp(min=0), "attention_mask": labels >= 0, "labels": labels}
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("own_data.py").write_text(DATA)


def predictions(run, source):
    assert mlcb_predict([run, source, "-o", "out.csv"]) == 0
    return [row["prediction"] for row in csv.DictReader(Path("out.csv").read_text().splitlines())]


def save_pictures(folder, level, count):
    Path(folder).mkdir(parents=True)
    for number in range(count):
        noise = np.random.default_rng(number).integers(40, size=(12, 12), dtype=np.uint8)
        Image.fromarray(noise + level).save(f"{folder}/{number}.png")


def test_a_folder_of_grey_pictures_is_read_at_the_pools_size_and_predicted_without_the_hub():
    for name, level in (("dark", 0), ("light", 200)):
        save_pictures(f"photos/{name}", level, 60)
    mlcb(
        *("stream=image_folder", "stream.root=photos", "stream.channels=1", "batch_size=8"),
        *("pool=pretrained_vision", f"pool.model.name={save_timm_model(Path('hub'))}"),
        *("pool.picture_size=20", "pool.model.size=20", "passes=4", "hydra.run.dir=run"),
    )
    shutil.rmtree("hub")
    assert json.loads(Path("run/best_model.json").read_text())["input_shape"] == [1, 20, 20]
    assert set(predictions("run", "photos/light")) == {"light"}
    assert set(predictions("run", "photos/dark")) == {"dark"}


def test_a_language_model_trains_on_a_data_set_of_padded_rows():
    config = {"vocab_size": 9, "n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 8}
    model = {
        "_target_": "transformers.GPT2LMHeadModel",
        "config": {"_target_": "transformers.GPT2Config", **config},
    }
    experts = {"slow": {"optimizer": {"lr": 1e-6}}, "quick": {"optimizer": {"lr": 2e-2}}}
    write_config(Path("conf/pool/mine.yaml"), {"model": model, "experts": experts})
    mlcb(
        *("-cd", "conf", "pool=mine", "score=next_token", "blend=2", "batch_size=4"),
        *("stream=dataset", "stream.dataset=own_data.Counting", "stream.collate=own_data.padded"),
        *("stream.classes=9", "hydra.run.dir=run"),
    )
    logits = load_best_model("run").model(torch.tensor([[2, 3, 4]])).logits
    assert logits.argmax(-1).tolist() == [[3, 4, 5]]


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "timm", None)
    assert 'pip install ".[pretrained]"' in failure(capsys, "pool=pretrained_vision")


@pytest.fixture
def parked():
    """Six experts, too large for one file in all."""
    model = {"_target_": "torch.nn.Sequential", "_args_": []}
    for sizes in ((64, 6000), (6000, 2)):
        model["_args_"].append({"_target_": "torch.nn.Linear", "_args_": list(sizes)})
    experts = {f"lr{n}": {"optimizer": {"lr": n * 1e-5}} for n in range(1, 7)}
    write_config(Path("conf/pool/mine.yaml"), {"model": model, "experts": experts})
    data = ("stream=dataset", "stream.dataset=own_data.Noisy", "stream.workers=1")
    return ("-cd", "conf", "pool=mine", "budget=1", "park=disk", "batch_size=4", *data)


def assert_same_runs(*runs):
    weights = [torch.load(f"{run}/best_model.pt", weights_only=True) for run in runs]
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    assert summary(runs[0])["experts"] == summary(runs[1])["experts"]


def test_a_parked_run_that_is_killed_resumes_exactly(parked):
    command = [sys.executable, "-m", "mlcb_torch", *parked, "checkpoint.rounds=3"]
    with subprocess.Popen([*command, "hydra.run.dir=killed"], stderr=subprocess.DEVNULL) as run:
        while len(list(Path("killed").glob("checkpoint.pt.parts/*"))) < 7:  # Amid a checkpoint.
            assert run.poll() is None
            time.sleep(0.005)
        run.kill()
    assert list(Path("killed").rglob("mlcb-parked-*/tmp*"))
    rounds = archive.load(Path("killed/checkpoint.pt"))["selector"]["rounds"] + 20
    mlcb(*parked, f"rounds={rounds}", "resume=killed")
    mlcb(*parked, f"rounds={rounds}", "hydra.run.dir=whole")
    assert_same_runs("killed", "whole")


def test_a_checkpoint_rewrites_only_the_experts_that_trained(parked):
    mlcb(*parked, "rounds=26", "hydra.run.dir=run")
    before = set(Path("run/checkpoint.pt.parts").iterdir())
    mlcb(*parked, "rounds=27", "resume=run")
    after = set(Path("run/checkpoint.pt.parts").iterdir())
    assert (len(before), len(after), len(after - before)) == (6, 6, 1)


def test_a_disk_that_takes_no_more_is_named_and_the_checkpoint_stays_whole(parked, capsys):
    mlcb(*parked, "rounds=26", "hydra.run.dir=full")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4 << 20, limits[1]))  # Less than one expert.
    try:
        said = failure(capsys, *parked, "rounds=40", "resume=full")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "File too large" in said
    assert "damaged" not in said
    mlcb(*parked, "rounds=40", "resume=full")
    mlcb(*parked, "rounds=40", "hydra.run.dir=whole")
    assert_same_runs("full", "whole")


def test_the_real_minilm_learns_topics_from_a_few_texts():
    seen = {
        "animal": ["dog", "cat", "horse", "sheep", "wolf", "rabbit", "tiger", "goat"],
        "vehicle": ["car", "bus", "train", "truck", "tram", "van", "scooter", "tractor"],
    }
    forms = ("a {}", "the {}", "my {}", "one {}", "old {}", "big {}", "that {}", "her {}")
    rows = [f"{form.format(w)},{topic}" for topic in seen for w in seen[topic] for form in forms]
    Path("texts.csv").write_text("\n".join(["text,topic", *rows]))
    Path("new.csv").write_text("text\na lion\na taxi\nthe donkey\nthe motorcycle\n")
    mlcb(
        *("stream=text", "stream.path=texts.csv", "stream.text=text", "stream.target=topic"),
        *("pool=pretrained_text", "batch_size=8", "hydra.run.dir=run"),
    )
    assert predictions("run", "new.csv") == ["animal", "vehicle"] * 2
