"""Models of transformers, peft and timm, tiny and built from configs, go in as they are."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from mlcb_torch import Selector, TorchExpert, losses, scores
from mlcb_torch.experts import share_frozen
from mlcb_torch.testing.experts import same

pytestmark = pytest.mark.slow  # Importing these libraries takes longer than the tests.


def bert():
    import transformers

    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=8,
        hidden_size=16,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=16,
        max_position_embeddings=16,
    )
    return transformers.BertForSequenceClassification(config)


def lora():
    import peft

    return peft.LoraConfig(task_type="SEQ_CLS", r=2, target_modules=["query", "value"])


def sentences(index):
    ids = torch.randint(1, 5, (16, 4 + index % 5), generator=torch.Generator().manual_seed(index))
    return {"input_ids": ids, "attention_mask": torch.ones_like(ids)}, ids[:, 0] % 2


def expert(model, lr=1e-2, everything=False, **options):
    weights = [weight for weight in model.parameters() if everything or weight.requires_grad]
    return TorchExpert(model, torch.optim.AdamW(weights, lr), seed=0, **options)


def run(experts, rounds, budget=None, **options):
    selector = Selector(experts, budget or len(experts), **options)
    for x, y in map(sentences, rounds):
        selector.update(x, y, served=selector.predict(x))
    assert {row.status for row in selector.leaderboard()} == {"active"}
    return selector


def test_a_classifier_trains_with_dropout_and_saves_itself(tmp_path):
    import transformers

    model = bert().eval()
    model.gradient_checkpointing_enable()
    selector = Selector({"only": expert(model)}, 1)
    for x, y in map(sentences, range(50)):
        selector.update(x | {"labels": y}, y)
    assert model.dropout.training
    selector.best_model().save_pretrained(tmp_path)
    loaded = transformers.AutoModelForSequenceClassification.from_pretrained(tmp_path)
    x, y = sentences(99)
    assert_close(loaded(**x).logits, selector.predict(x).logits)
    assert torch.equal(loaded(**x).logits.argmax(1), y)


def test_a_language_model_keeps_its_tied_weights_tied_and_saves_them_once():
    import transformers

    config = transformers.GPT2Config(vocab_size=9, n_embd=8, n_layer=1, n_head=2, n_positions=8)
    learner = expert(transformers.GPT2LMHeadModel(config), loss=losses.next_token)
    selector, ids = Selector({"only": learner}, 1, score=scores.next_token), sentences(0)[0]
    for _ in range(3):
        selector.update(ids, ids["input_ids"])
    best, saved = selector.best_model(), learner.state_dict()["model"]
    assert best.lm_head.weight is best.transformer.wte.weight
    assert saved["lm_head.weight"] is saved["transformer.wte.weight"]


def adapter_alone(rounds):
    import peft

    base = bert()
    torch.manual_seed(1)
    model = peft.get_peft_model(base, lora())
    return run({"only": expert(model)}, rounds).predict(sentences(99)[0]).logits


def test_adapters_on_copies_of_a_frozen_base_train_as_each_would_alone(tmp_path):
    import peft

    base, experts = bert().requires_grad_(False), {}
    for name, lr in (("other", 0.1), ("mine", 1e-2)):
        own = share_frozen(base)
        torch.manual_seed(1)
        experts[name] = expert(peft.get_peft_model(own, lora()), lr)
    run(experts, range(6))
    x = sentences(99)[0]
    advice = experts["mine"].advise(x).logits
    assert_close(advice, adapter_alone(range(6)))
    assert set(map(id, base.parameters())) == set(map(id, experts["mine"].frozen_weights()))
    experts["mine"].export().save_pretrained(tmp_path)
    assert_close(peft.PeftModel.from_pretrained(bert(), tmp_path).eval()(**x).logits, advice)
    assert_close(experts["mine"].export().merge_and_unload()(**x).logits, advice)
    assert same(base.state_dict(), bert().state_dict())


class Switching(nn.Module):
    def __init__(self, model, name):
        super().__init__()
        self.model, self.name = model, name

    def forward(self, **x):
        self.model.set_adapter(self.name)
        return self.model(**x)


def named_adapters(route="as it is"):
    import peft

    base = bert()
    if route == "checkpointing":
        base.gradient_checkpointing_enable()
    torch.manual_seed(1)
    model, experts = peft.get_peft_model(base, lora(), adapter_name="one"), {}
    model.add_adapter("two", lora())
    for name, lr in (("one", 1e-2), ("two", 0.1)):
        model.set_adapter(name)
        own = Switching(model, name) if route == "wrapped" else model
        experts[name] = expert(own, lr, everything=route == "one optimizer for all")
    if route == "wrapped":
        model.requires_grad_(False)
    return experts


@pytest.mark.parametrize("route", ["as it is", "wrapped", "checkpointing", "one optimizer for all"])
def test_named_adapters_of_one_model_train_as_each_would_alone(route):
    experts, x = named_adapters(route), sentences(99)[0]
    run(experts, range(6))
    expected = adapter_alone(range(6))
    assert_close(experts["one"].advise(x).logits, expected)
    assert_close(experts["one"].export()(**x).logits, expected)
    assert not torch.allclose(experts["two"].advise(x).logits, expected, atol=0.01)


def test_one_named_adapters_state_never_sets_another_back():
    first, second = named_adapters(), named_adapters()
    run(first, range(2))
    stale = copy.deepcopy(first["one"].state_dict())
    run({"two": first["two"]}, range(2, 4))
    second["two"].load_state_dict(first["two"].state_dict())
    second["one"].load_state_dict(stale)
    for experts in (first, second):
        run(experts, range(4, 6))
    assert all(same(first[name].state_dict(), second[name].state_dict()) for name in first)


def test_a_timm_model_that_caches_in_eval_mode_is_served_fresh():
    from timm.models.levit import Attention

    torch.manual_seed(0)
    model = nn.Sequential(Attention(4, 2, 2, resolution=2), nn.Flatten(), nn.Linear(16, 2))
    selector = Selector({"only": expert(model, 0.1, averaging="last")}, 1)
    x = torch.randn(8, 4, 4)
    for _ in range(4):
        selector.update(x, (x[:, 0, 0] > 0).long(), served=selector.predict(x))
    assert_close(selector.predict(x), model.eval()(x))
