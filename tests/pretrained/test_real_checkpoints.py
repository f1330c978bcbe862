"""Downloaded checkpoints are fine-tuned by the command, and then loaded by their own libraries."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from cli_toys import mlcb, summary, write_config
from PIL import Image
from torch.nn.functional import cross_entropy, linear

from mlcb_torch.export import load_best_model
from mlcb_torch.streams.table import TextStream

pytestmark = pytest.mark.slow

TOPICS = {
    "animal": ["dog", "cat", "horse", "sheep", "wolf", "rabbit", "tiger", "goat"],
    "vehicle": ["car", "bus", "train", "truck", "tram", "van", "scooter", "tractor"],
}
FORMS = ("a {}", "The old {} is here.", "my {}", "One {}, please", "that very big {}", "her {}")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fine_tune(*arguments):
    """The summary's held-out loss, with the winner saved in the folder `own`."""
    mlcb(*arguments, "score=cross_entropy", "batch_size=8", "passes=1", "hydra.run.dir=run")
    assert summary("run")["export_matches"] is True
    load_best_model("run").model.save_pretrained("own")
    return summary("run")["holdout_loss"]


def loss_of(features, y):
    from safetensors.torch import load_file

    return cross_entropy(linear(features, **load_file("own/head.safetensors")), y).item()


@pytest.mark.parametrize("pool", ["pretrained_text", "adapters"])
def test_minilm_in_transformers_gives_the_summarys_figure(pool):
    from transformers import AutoModel, AutoTokenizer

    rows = [(form.format(w), topic) for topic in TOPICS for w in TOPICS[topic] for form in FORMS]
    with Path("texts.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("text", "topic"), *rows])
    stream = (
        "stream.path=texts.csv",
        "stream.text=text",
        "stream.target=topic",
        "stream.holdout=0.2",
    )
    model = {"_target_": "mlcb_torch.pretrained.text_classifier", "tune": "lora"}
    experts = {"lora": {"model": model, "optimizer": {"lr": 3e-3}}}
    write_config(Path("conf/pool/adapters.yaml"), {"experts": experts})
    stated = fine_tune("-cd", "conf", "stream=text", *stream, f"pool={pool}")
    held_out = list(TextStream("texts.csv", "text", "topic", holdout=0.2, batch_size=8).holdout())
    texts, y = [text for x, _ in held_out for text in x], torch.cat([y for _, y in held_out])
    tokens = AutoTokenizer.from_pretrained("own")(texts, padding=True, return_tensors="pt")
    states, mask = (
        AutoModel.from_pretrained("own")(**tokens)[0],
        tokens["attention_mask"][..., None],
    )
    found = loss_of((states * mask).sum(1) / mask.sum(1), y)
    print(f"summary {stated:.6f}, transformers {found:.6f}")
    assert found == pytest.approx(stated, rel=1e-3, abs=1e-5)
    assert stated < 0.6


def test_resnet18_in_timm_gives_the_summarys_figure():
    import timm

    rng = np.random.default_rng(0)
    for number in range(96):
        folder = Path(
            "stripes", "Training" if number < 80 else "Testing", ("across", "down")[number % 2]
        )
        folder.mkdir(parents=True, exist_ok=True)
        pixels = rng.integers(256, size=(16, 1, 3), dtype=np.uint8).repeat(4, 0).repeat(64, 1)
        Image.fromarray(pixels.swapaxes(0, number % 2)).save(folder / f"{number}.png")
    stated = fine_tune(
        "stream=image_folder", "stream.root=stripes", "stream.size=64", "pool=pretrained_vision"
    )
    network = timm.create_model("local-dir:own", pretrained=True).eval()
    settings = timm.data.resolve_model_data_config(network) | {"input_size": 64, "crop_pct": 1}
    paths, transform = (
        sorted(Path("stripes/Testing").glob("*/*")),
        timm.data.create_transform(**settings),
    )
    x = torch.stack([transform(Image.open(path)) for path in paths])
    found = loss_of(network(x), torch.tensor([path.parent.name == "down" for path in paths]).long())
    print(f"summary {stated:.6f}, timm {found:.6f}")
    assert found == pytest.approx(stated, rel=1e-3, abs=1e-5)
    assert stated < 0.6
