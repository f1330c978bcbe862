"""A network gets its inputs as its own checkpoint's tokenizer or image processor makes them."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import transformers as hf
from cli_toys import mlcb, summary, write_config
from pretrained_toys import WORDS, save_tokenizer
from torch.testing import assert_close

from mlcb_torch.cli._config.networks import build_model
from mlcb_torch.export import check_export, save_best_model
from mlcb_torch.pretrained import image_classifier, text_classifier
from mlcb_torch.streams.pictures import standardise
from mlcb_torch.streams.protocol import StreamInfo

SIZES = {"vocab_size": 12, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
TEXT, TEXTS = {"kind": "text"}, ["good film", "a bad book the bad film"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def save_network(folder, family, dtype=torch.float32, **options):
    own = {"d_inner": 16, "d_head": 8} if family == "xlnet" else {"intermediate_size": 16}
    config = hf.AutoConfig.for_model(family, **SIZES, **own, initializer_range=0.5, **options)
    hf.AutoModel.from_config(config).to(dtype).save_pretrained(folder)


def as_target(name, **options):
    spec = {"_target_": "transformers.AutoModelForSequenceClassification.from_pretrained"}
    return build_model(spec | {"_args_": [name], **options}, (), 2, preprocessing=TEXT).eval()


def exported_format(model, x, preprocessing):
    info = StreamInfo("classification", tuple(preprocessing.get("shape", ())), 2)
    stream = SimpleNamespace(info=info, preprocessing=lambda: preprocessing)
    save_best_model("run", model, name="best", stream=stream)
    assert check_export("run", x, model(x)) is True
    return json.loads(Path("run/best_model.json").read_text())["format"]


@pytest.mark.parametrize(
    ("family", "config", "tokenizer", "side"),
    [
        ("llama", {"pad_token_id": 3}, {"pad_token": None}, "right"),
        ("llama", {"pad_token_id": 3}, {}, "right"),
        ("llama", {}, {"padding_side": "left"}, "left"),
        ("gpt2", {}, {"pad_token": None, "padding_side": "left"}, "right"),
        ("gpt2", {}, {"pad_token": "[NOT IN THE NETWORK]"}, "right"),
        ("bert", {}, {"padding_side": "left"}, "right"),
        ("xlnet", {}, {"padding_side": "left"}, "left"),
        ("xlnet", {}, {}, "left"),
    ],
)
def test_padding_changes_no_answer(family, config, tokenizer, side):
    save_network("hub", family, **config)
    save_tokenizer("hub", **tokenizer)
    model = as_target("hub")
    unpadded = model.network(input_ids=torch.tensor([[2, 8]])).logits
    assert_close(model(TEXTS)[:1], unpadded, atol=1e-4, rtol=1e-4)
    assert model.tokenizer.own.padding_side == side
    assert exported_format(model, TEXTS, TEXT) == (3 if side == "left" else 2)


@pytest.mark.parametrize(
    ("family", "config", "tokenizer", "kept"),
    [
        ("roberta", {"max_position_embeddings": 202}, {}, 200),
        ("mpnet", {"max_position_embeddings": 202}, {}, 200),
        ("bert", {"max_position_embeddings": 202}, {}, 202),
        ("bert", {}, {"model_max_length": 150}, 150),
        ("xlnet", {}, {}, 300),
    ],
)
def test_a_text_is_cut_at_the_checkpoints_own_limit(family, config, tokenizer, kept):
    save_network("hub", family, **config)
    save_tokenizer("hub", **tokenizer)
    for model in (as_target("hub"), text_classifier(2, "hub", max_tokens=None)):
        assert model.tokenizer(["film " * 300])["input_ids"].shape == (1, kept)
        assert model(["film " * 300]).isfinite().all()


def test_a_text_is_cut_on_the_checkpoints_side():
    save_network("hub", "bert")
    save_tokenizer("hub", truncation_side="left")
    tokens = text_classifier(2, "hub", max_tokens=2).tokenizer(["bad good film"])
    assert tokens["input_ids"].tolist() == [[2, 8]]


@pytest.mark.parametrize(
    ("options", "tokenizer_in"),
    [({}, "."), ({"subfolder": "in"}, "in"), ({"subfolder": "in"}, ".")],
)
def test_the_tokenizer_is_of_the_networks_revision_and_subfolder(tmp_path, options, tokenizer_in):
    (refs := tmp_path / "models--me--tiny/refs").mkdir(parents=True)
    for ref, commit in {"main": "a" * 40, "v1": "b" * 40}.items():
        (refs / ref).write_text(commit)
        save_tokenizer(snapshot := refs.parent / "snapshots" / commit, WORDS[::-1])
        save_network(snapshot / options.get("subfolder", "."), "bert")
    save_tokenizer(snapshot / tokenizer_in)
    model = as_target(
        "me/tiny", revision="v1", cache_dir=str(tmp_path), local_files_only=True, **options
    )
    assert model.tokenizer(["good"])["input_ids"].tolist() == [[2]]


@pytest.mark.parametrize("stored", [torch.bfloat16, torch.float16])
def test_a_checkpoint_of_half_precision_trains_in_full_unless_that_is_asked_for(stored):
    save_network("hub", "bert", stored)
    save_tokenizer("hub")
    for model in (as_target("hub"), text_classifier(2, "hub")):
        assert {weight.dtype for weight in model.parameters()} == {torch.float32}
    assert {weight.dtype for weight in as_target("hub", dtype="auto").parameters()} == {stored}


FAMILIES = {
    "MobileViT": (
        {"hidden_sizes": [8] * 3, "neck_hidden_sizes": [8] * 7},
        {"size": {"shortest_edge": 72}, "crop_size": 64},
    ),
    "EfficientNet": (
        {"width_coefficient": 0.1, "depth_coefficient": 0.1, "hidden_dim": 128},
        {"size": {"height": 64, "width": 64}},
    ),
    "ConvNext": ({"hidden_sizes": [4] * 4, "depths": [1] * 4}, {"size": {"shortest_edge": 32}}),
}


def seen_by_the_network(model, x):
    seen = []
    with model.network.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        model.eval()(x)
    return seen[0]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_picture_reaches_the_network_as_its_own_processor_makes_it(family):
    sizes, settings = FAMILIES[family]
    getattr(hf, f"{family}Model")(getattr(hf, f"{family}Config")(**sizes)).save_pretrained("hub")
    (processor := getattr(hf, f"{family}ImageProcessor")(**settings)).save_pretrained("hub")
    pixels = torch.randint(256, (2, 3, 40, 50), dtype=torch.uint8)
    stream = {"kind": "image", "shape": [3, 40, 50], "mean": [0.1, 0.5, 0.3], "std": [0.2] * 3}
    x = standardise(pixels, stream["mean"], stream["std"])
    model = image_classifier(x.shape[1:], 2, "hub", "head", preprocessing=stream)
    assert_close(
        seen_by_the_network(model, x), processor(pixels, return_tensors="pt")["pixel_values"]
    )
    assert exported_format(model, x, stream) == 3
    assert seen_by_the_network(image_classifier(x.shape[1:], 2, "hub", size=96), x).shape[2:] == (
        96,
        96,
    )


def test_at_its_own_size_a_network_of_timm_gets_timms_transform(saved):
    import timm

    pixels = torch.rand(1, 3, 50, 70).mul(255).byte()
    model = image_classifier((3, 50, 70), 2, saved["timm"], size=160)
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model.network))
    assert_close(seen_by_the_network(model, pixels), transform(pixels / 255))
    assert exported_format(model, pixels / 255, {"kind": "none", "shape": [3, 50, 70]}) == 3


def test_the_range_of_deep_pictures_becomes_black_and_white(saved):
    stream = {"kind": "image", "mean": [0.5], "std": [0.01], "deep": [0.49, 0.51]}
    x = torch.tensor([-1.0, 1.0]).view(2, 1, 1, 1).expand(2, 1, 8, 8)
    seen = seen_by_the_network(
        image_classifier((1, 8, 8), 2, saved["vit"], preprocessing=stream), x
    )
    assert seen[:, 0, 0, 0].tolist() == pytest.approx([-0.2 / 0.1, 0.8 / 0.1])


COUNTING = """
import torch

def items():
    '''The answer counts up from a random token, so only its first cannot be known.'''
    starts = torch.randint(9, (640, 1), generator=torch.Generator().manual_seed(0))
    ids = torch.full((6,), 3)
    return [{"input_ids": ids, "labels": 3 + (start + torch.arange(6)) % 9} for start in starts]
"""


@pytest.mark.slow
def test_a_decoder_is_fed_the_earlier_labels(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("counting_pairs.py").write_text(COUNTING)
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 32}
    both = {f"{side}_{key}": n for side in ("encoder", "decoder") for key, n in sizes.items()}
    config = hf.BartConfig(vocab_size=12, d_model=32, dropout=0.0, **both)
    hf.BartForConditionalGeneration(config).save_pretrained("hub")
    model = {"_target_": "transformers.AutoModelForSeq2SeqLM.from_pretrained", "_args_": ["hub"]}
    write_config(
        Path("conf/pool/mine.yaml"),
        {
            "experts": {
                "bart": {"model": model, "optimizer": {"_target_": "torch.optim.AdamW", "lr": 1e-2}}
            }
        },
    )
    data = "stream=dataset", "stream.dataset=counting_pairs.items", "stream.classes=12"
    mlcb("-cd", "conf", "pool=mine", *data, "passes=4", "hydra.run.dir=run")
    assert summary("run")["holdout_loss"] < 0.25  # The least possible is 0.15.
