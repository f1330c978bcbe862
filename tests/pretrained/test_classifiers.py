"""The pretrained classifiers, on tiny networks."""

import copy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from pretrained_toys import save_text_model
from torch import nn

from mlcb_torch.pretrained import image_classifier, text_classifier, tuned_copy
from mlcb_torch.streams.pictures import standardise

WAYS = ["head", "partial", "lora", "full"]
TEXTS = ["good film", "a bad book the bad film", "", "awful " * 50]


def classifier(saved, architecture, tune):
    """A model of three classes, and a batch of four for it."""
    if architecture in ("timm", "vit"):
        model = image_classifier((1, 6, 6), 3, saved[architecture], tune)
        return model, torch.rand(4, 1, 6, 6)
    return text_classifier(3, saved[architecture], tune), TEXTS


@pytest.mark.parametrize("architecture", ["bert", "gpt2", "t5", "timm", "vit"])
def test_each_way_trains_its_own_weights_and_shares_the_rest(saved, architecture):
    frozen, x = classifier(saved, architecture, "head")
    base = {id(weight) for weight in frozen.network.parameters()}
    before, trained = copy.deepcopy(frozen.state_dict()), {}
    for tune in WAYS:
        model, _ = classifier(saved, architecture, tune)
        assert all((id(w) in base) != w.requires_grad for w in model.parameters())
        own = [weight for weight in model.network.parameters() if weight.requires_grad]
        trained[tune], start = sum(map(torch.numel, own)), model.dry_run(x)
        model.train()(x).square().sum().backward()
        torch.optim.SGD(model.parameters(), 0.01).step()
        assert torch.equal(model.dry_run(x), start) == (tune == "head")
    torch.testing.assert_close(frozen.state_dict(), before, rtol=0, atol=0)
    assert 0 == trained["head"] < trained["partial"] < trained["full"]
    assert trained["full"] == sum(map(torch.numel, frozen.network.parameters()))


@pytest.mark.parametrize("architecture", ["bert", "gpt2", "t5"])
def test_a_texts_outputs_do_not_depend_on_its_batch(saved, architecture):
    model = text_classifier(3, saved[architecture]).eval()
    torch.testing.assert_close(model(TEXTS)[:1], model(TEXTS[:1]))
    assert model([""]).isfinite().all()


@pytest.mark.parametrize("architecture", ["timm", "vit"])
@pytest.mark.parametrize("channels", [1, 3])
def test_the_network_gets_its_own_statistics(saved, architecture, channels):
    pixels = torch.randint(256, (2, channels, 8, 8), dtype=torch.uint8)
    expected = standardise(pixels.expand(2, 3, 8, 8), [0.2, 0.4, 0.6], [0.1, 0.2, 0.4])
    mean, std = [0.3, 0.5, 0.1][:channels], [0.5, 0.7, 0.9][:channels]
    for x, preprocessing in (
        (pixels, None),
        (pixels / 255, {"kind": "none"}),
        (standardise(pixels, mean, std), {"kind": "image", "mean": mean, "std": std}),
        (expected, {"kind": "none", "inputs": "standardised"}),
    ):
        model = image_classifier(
            x.shape[1:], 3, saved[architecture], size=8, preprocessing=preprocessing
        )
        seen = []
        model.network.register_forward_pre_hook(lambda _, given, seen=seen: seen.append(given[0]))
        model.eval()(x)
        torch.testing.assert_close(seen[0], expected)


def test_small_pictures_are_enlarged_or_get_the_only_size_that_works(saved):
    assert image_classifier((3, 16, 32), 2, saved["timm"]).size == [64, 128]
    assert image_classifier((3, 70, 70), 2, saved["timm"]).size is None
    assert image_classifier((3, 16, 16), 2, saved["vit"]).size == [8, 8]


def test_a_head_does_not_depend_on_whether_its_network_was_loaded_before(tmp_path):
    name, heads = save_text_model(tmp_path), []
    for _ in range(2):
        torch.manual_seed(1)
        heads.append(text_classifier(3, name, "head").head.weight)
    assert torch.equal(*heads)


def test_a_base_that_was_changed_or_saved_anew_is_loaded_again(tmp_path):
    name = save_text_model(tmp_path)
    text_classifier(2, name, "head").double()
    assert {w.dtype for w in text_classifier(2, name, "head").parameters()} == {torch.float32}
    save_text_model(tmp_path, hidden_act="relu")
    assert text_classifier(2, name, "head").network.config.hidden_act == "relu"


@pytest.mark.parametrize("tune", WAYS)
def test_a_copy_of_any_module_trains_its_head_and_rests_its_frozen_parts(saved, tune):
    base = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Linear(2, 2), nn.Linear(2, 3))
    before, tuned = copy.deepcopy(base.state_dict()), tuned_copy(base, tune, head="3")
    tuned(torch.randn(4, 2)).square().sum().backward()
    torch.optim.SGD(tuned.parameters(), 0.1).step()
    torch.testing.assert_close(base.state_dict(), before, rtol=0, atol=0)
    own = [name for name, weight in tuned.named_parameters() if weight.requires_grad]
    layers = {name.removeprefix("base_model.model.")[0] for name in own}
    assert "".join(sorted(layers)) == {"head": "3", "partial": "23", "lora": "023"}.get(
        tune, "0123"
    )
    (norm,) = (part for part in tuned.modules() if isinstance(part, nn.BatchNorm1d))
    assert norm.training == (tune == "full")


def test_bad_settings_are_named(saved, tmp_path):
    for build, message in (
        (lambda: text_classifier(2, saved["bert"], "all"), "tune must be one of"),
        (lambda: text_classifier(2, str(tmp_path)), "Cannot load"),
        (lambda: text_classifier(2, preprocessing={"kind": "image"}), "reads texts"),
        (lambda: image_classifier((5,), 2), "takes pictures"),
        (lambda: image_classifier((3, 8, 8), 2, "resnet0"), "Cannot load resnet0"),
        (lambda: image_classifier((4, 8, 8), 2, saved["vit"]), "takes 3 channels"),
        (lambda: image_classifier((3, 8, 8), 2, saved["vit"], size=12), r"of \[12, 12\] pixels"),
        (lambda: tuned_copy(nn.Sequential(nn.ReLU()), "head", head="fc"), "head must name"),
    ):
        with pytest.raises(ValueError, match=message):
            build()
    name = save_text_model(tmp_path)
    for path in Path(name).glob("tokenizer*"):
        path.unlink()
    with pytest.raises(ValueError, match="has no tokenizer"):
        text_classifier(2, name)


def test_a_missing_library_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.raises(ImportError, match=r'needs timm.*pip install "\.\[pretrained\]"'):
        image_classifier((3, 8, 8), 2)


@pytest.mark.slow
def test_the_core_imports_none_of_the_libraries():
    code = (
        "import sys, mlcb_torch.pretrained, mlcb_torch.cli.predict, mlcb_torch.cli._rebuild;"
        "assert not {'transformers', 'peft', 'timm'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
