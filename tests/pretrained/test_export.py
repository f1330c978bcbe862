"""timm and transformers as a pool's targets, and their exports."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from mlcb_torch.cli._config.networks import build_model
from mlcb_torch.export import load_best_model, save_best_model
from mlcb_torch.streams.protocol import StreamInfo

TEXTS = ["good film", "a bad book the bad film"]
TEXT = {"kind": "none", "inputs": "texts"}
GREY = {"kind": "image", "shape": [1, 12, 12], "mean": [0.5], "std": [0.25]}
OURS, THEIRS = "mlcb_torch.pretrained.", "transformers.AutoModel"
TIMM = {"_target_": "timm.create_model"}


def hub(task, name):
    return {"_target_": f"{THEIRS}{task}.from_pretrained", "_args_": [name]}


def specs(saved):
    """Each with the stream that it is for."""
    texts, pictures = (
        {"_target_": f"{OURS}text_classifier"},
        {"_target_": f"{OURS}image_classifier"},
    )
    lora = {"_target_": "peft.LoraConfig", "r": 2, "task_type": "SEQ_CLS", "use_rslora": True}
    classifier = hub("ForSequenceClassification", saved["bert"])
    return {
        "lora on bert": (texts | {"name": saved["bert"], "tune": "lora"}, TEXT),
        "head on t5": (texts | {"name": saved["t5"], "tune": "head"}, TEXT),
        "lora on timm": (pictures | {"name": saved["timm"], "tune": "lora"}, GREY),
        "part of vit": (pictures | {"name": saved["vit"], "tune": "partial"}, GREY),
        "new timm": (TIMM | {"model_name": "test_resnet", "drop_rate": 0.1}, GREY),
        "timm by function": ({"_target_": "timm.models.resnet.test_resnet"}, GREY),
        "trained timm": (
            TIMM | {"_args_": [f"local-dir:{saved['timm']}"], "pretrained": True},
            GREY,
        ),
        "vit of 7 classes": (hub("ForImageClassification", saved["vit"]), GREY),
        "gpt2 classifier": (hub("ForSequenceClassification", saved["gpt2"]), TEXT),
        "bert without a head": (hub("", saved["bert"]), TEXT),
        "peft": (
            {"_target_": "peft.get_peft_model", "model": classifier, "peft_config": lora},
            TEXT,
        ),
    }


def built(spec, preprocessing):
    return build_model(spec, preprocessing.get("shape", ()), 3, preprocessing=preprocessing)


def export(model, preprocessing):
    info = StreamInfo("classification", tuple(preprocessing.get("shape", ())), 3, ("a", "b", "c"))
    stream = SimpleNamespace(info=info, preprocessing=lambda: preprocessing)
    save_best_model("run", model, name="best", stream=stream)
    return json.loads(Path("run/best_model.json").read_text())


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("case", specs(dict.fromkeys(["bert", "t5", "gpt2", "timm", "vit"])))
def test_a_network_fits_the_stream_and_comes_back_from_its_export_alone(saved, case, caplog):
    copies = {name: shutil.copytree(folder, f"hub/{name}") for name, folder in saved.items()}
    spec, preprocessing = specs(copies)[case]
    model, x = (
        built(spec, preprocessing),
        TEXTS if preprocessing is TEXT else torch.randn(2, 1, 12, 12),
    )
    model(x).square().sum().backward()
    torch.optim.Adam(model.parameters(), 0.01).step()
    about = export(model.eval(), preprocessing)
    shutil.rmtree("hub")
    caplog.clear()
    assert model(x).shape == (2, 3)
    torch.testing.assert_close(load_best_model("run").model(x), model(x))
    assert (about["format"], caplog.text) == (3 if "vit" in case else 2, "")
    assert "hub/" not in json.dumps(about)


def test_a_trained_timm_target_gets_its_statistics_and_a_new_one_the_streams(saved):
    trained, new = (built(*specs(saved)[case]) for case in ("trained timm", "new timm"))
    deviation = (0.1 + 0.2 + 0.4) / 3
    expected = [0.25 / deviation, (0.5 - 0.4) / deviation]
    assert [trained.scale.item(), trained.shift.item()] == pytest.approx(expected)
    assert (new.scale.item(), new.shift.item()) == (1, 0)


def test_a_classifier_for_tokens_of_your_own_only_gets_its_head(saved):
    model = built(hub("ForSequenceClassification", saved["bert"]), {"kind": "none", "shape": [4]})
    ids = torch.tensor([[2, 3, 4, 5]])
    assert model.training
    assert model(input_ids=ids).logits.shape == (1, 3)
    export(model.eval(), {"kind": "none", "shape": [4]})
    torch.testing.assert_close(load_best_model("run").model(ids).logits, model(ids).logits)


def test_fitting_can_be_turned_off_and_a_wrong_head_is_refused():
    spec = TIMM | {"model_name": "test_resnet"}
    assert built(spec | {"_fit_": False}, GREY).num_classes == 1000
    with pytest.raises(ValueError, match=r"shape \[1000\] .* needs 3"):
        built(spec | {"num_classes": 1000}, GREY)
    with pytest.raises(ValueError, match="pool=pretrained_text"):
        built({"_target_": "mlcb_torch.models.mlp"}, TEXT)


def test_a_network_that_was_altered_is_not_described(saved):
    model = built(*specs(saved)["bert without a head"])
    model.network.pooler.activation = nn.ReLU()
    assert "network" not in export(model, TEXT)
    model = built(*specs(saved)["new timm"])
    model.network.conv1[0].stride = (1, 1)
    assert "network" not in export(model, GREY)


@pytest.mark.parametrize(
    ("case", "path", "changes"),
    [
        ("new timm", ["timm"], {"checkpoint_path": "weights.pkl"}),
        ("new timm", ["timm"], {"model_name": "local-dir:elsewhere"}),
        ("new timm", ["timm"], {"pretrained": True}),
        ("head on t5", ["transformers"], {"class": "pipeline"}),
        ("head on t5", ["transformers", "config"], {"attn_implementation": "eager"}),
        ("head on t5", ["transformers", "config"], {"inner": {"auto_map": {}}}),
    ],
)
def test_a_description_may_not_ask_for_code_or_files(saved, case, path, changes):
    spec, preprocessing = specs(saved)[case]
    about = export(built(spec, preprocessing), preprocessing)
    part = about["network"]
    for key in path:
        part = part[key]
    part |= changes
    Path("run/best_model.json").write_text(json.dumps(about))
    with pytest.raises(ValueError, match=r"an export may|has no network"):
        load_best_model("run")
