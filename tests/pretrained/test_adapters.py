"""An adapter is trained, served, merged and saved as one and the same function."""

import copy
from types import SimpleNamespace

import peft
import pytest
import timm
import torch
import transformers as hf
from torch import nn
from torch.testing import assert_close

from mlcb_torch import Selector, TorchExpert
from mlcb_torch.export import check_export, save_best_model
from mlcb_torch.pretrained import image_classifier, tuned_copy
from mlcb_torch.streams.protocol import StreamInfo

SIZES = {"vocab_size": 12, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def trained(model, x, rounds=3):
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    selector = Selector({"lora": TorchExpert(model, torch.optim.Adam(weights, 0.02))}, budget=1)
    for _ in range(rounds):
        selector.update(x, torch.arange(4) % 2)
    return selector


@pytest.mark.parametrize(
    "name", [pytest.param("tf_mobilenetv3_small_minimal_100", marks=pytest.mark.slow), "test_nfnet"]
)
def test_timms_own_convolutions_get_adapters_that_train_merge_and_export(name, tmp_path):
    base = timm.create_model(name)
    for key, weight in base.named_parameters():
        if key.endswith("gain"):  # A new NFNet has each branch turned off.
            nn.init.ones_(weight)
    timm.models._hub.save_for_hf(base, tmp_path, safe_serialization=True)
    model, x = (
        image_classifier((3, 33, 33), 2, str(tmp_path), "lora", size=33),
        torch.rand(4, 3, 33, 33),
    )
    plain = image_classifier((3, 33, 33), 2, str(tmp_path), "head", size=33)
    assert_close(model.dry_run(x), plain.dry_run(x))
    selector = trained(model, x)
    adapted = [layer for layer in model.modules() if hasattr(layer, "lora_B")]
    own = [layer for layer in adapted if type(layer.base_layer) is not nn.Conv2d]
    assert own
    assert all(layer.lora_B["default"].weight.any() for layer in own)
    best, ranked = selector.best_model(), selector.predict(x)
    stream = SimpleNamespace(
        info=StreamInfo("classification", (3, 33, 33), 2), preprocessing=lambda: {"kind": "none"}
    )
    save_best_model(tmp_path / "run", best, name="lora", stream=stream)
    assert check_export(tmp_path / "run", x, ranked) is True
    best.save_pretrained(tmp_path / "own")
    best.network = timm.create_model(f"local-dir:{tmp_path / 'own'}", pretrained=True).eval()
    assert_close(best(x), ranked, atol=1e-4, rtol=1e-3)


def test_adapters_in_torchs_encoder_layer_are_not_skipped_in_eval_mode():
    encoder = nn.TransformerEncoderLayer(8, 2, 32, dropout=0.0, batch_first=True)
    base, x = nn.Sequential(encoder, nn.Flatten(), nn.Linear(16, 2)), torch.randn(4, 2, 8)
    selector = trained(model := tuned_copy(base, "lora", head="2"), x, 10)
    assert_close(selector.predict(x), selector.best_model().merge_and_unload()(x))
    merged = copy.deepcopy(model).merge_and_unload().eval()
    with torch.no_grad():
        assert_close(model.eval()(x), merged(x))


@pytest.mark.parametrize("family", ["deberta-v2", "distilbert", "bert"])
def test_a_saved_adapter_has_what_the_checkpoint_lacked(family, tmp_path, recwarn):
    config = hf.AutoConfig.for_model(
        family, **SIZES, intermediate_size=16, hidden_dim=16, pooler_hidden_size=16
    )
    hf.AutoModelForMaskedLM.from_config(config).save_pretrained(tmp_path)
    load, x = hf.AutoModelForSequenceClassification.from_pretrained, torch.randint(2, 12, (4, 5))
    selector = trained(tuned_copy(load(tmp_path), "lora", head="classifier"), x)
    selector.best_model().save_pretrained(tmp_path / "winner")
    again = peft.PeftModel.from_pretrained(load(tmp_path), tmp_path / "winner").eval()
    assert_close(again(x).logits, selector.predict(x).logits)
    assert not [each for each in recwarn if "saved adapter" in str(each.message)]
    if family != "distilbert":  # peft itself keeps that one's.
        with pytest.warns(UserWarning, match=r"saved adapter will lack .*pooler"):
            trained(peft.get_peft_model(load(tmp_path), peft.LoraConfig(task_type="SEQ_CLS")), x, 1)


def test_statistics_that_a_saved_adapter_would_lack_stay_still_or_are_warned_of(tmp_path):
    base, x = timm.create_model("test_resnet", num_classes=2), torch.rand(4, 3, 32, 32)
    selector = trained(tuned_copy(base, "lora", head="fc").eval(), x)
    selector.best_model().save_pretrained(tmp_path)
    again = peft.PeftModel.from_pretrained(copy.deepcopy(base), tmp_path).eval()
    assert_close(again(x), selector.predict(x))
    with pytest.warns(UserWarning, match=r"saved adapter will lack .*conv1"):
        trained(peft.get_peft_model(base, peft.LoraConfig(target_modules=["fc"])), x, 1)
