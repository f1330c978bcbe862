"""Each kind of model that the three libraries have is trained, blended, parked and resumed."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from mlcb_torch import Blend, Selector, TorchExpert, losses, scores
from mlcb_torch.experts import share_frozen
from mlcb_torch.pretrained import tuned_copy
from mlcb_torch.stacking import StackedBlend

pytestmark = pytest.mark.slow  # Importing these libraries takes longer than the tests.

WORDS, IGNORED = 8, -100


def network(auto, architecture="bert", **options):
    import transformers

    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes |= {
        "bert": {"intermediate_size": 16},
        "llama": {"intermediate_size": 16},
        "gpt2": {"bos_token_id": 0, "eos_token_id": 0},
        "t5": {"d_ff": 16, "d_kv": 8, "num_decoder_layers": 1, "decoder_start_token_id": 0},
    }[architecture]
    config = transformers.AutoConfig.for_model(architecture, vocab_size=WORDS, **sizes, **options)
    return getattr(transformers, f"AutoModel{auto}").from_config(config)


def adapted(model, method, task, **options):
    import peft

    return peft.get_peft_model(model, getattr(peft, f"{method}Config")(task_type=task, **options))


def resnet():
    import timm

    return timm.create_model("test_resnet", num_classes=2, in_chans=1)


def tokens(number):
    """Rows that count upwards, half of them padded. The length varies, and may be the classes'."""
    rng = torch.Generator().manual_seed(number)
    ids = (torch.randint(4, (16, 1), generator=rng) + torch.arange(3 + number % 3)) % 4 + 1
    mask = torch.ones_like(ids)
    mask[::2, -1] = 0
    return {"input_ids": ids * mask, "attention_mask": mask}


def by_row(label):
    return lambda number: (x := tokens(number), label(x["input_ids"][:, 0]))


def by_token(label, labels_in_x=False):
    def batch(number):
        x = tokens(number)
        y = label(x["input_ids"]).masked_fill(x["attention_mask"] == 0, IGNORED)
        return x | {"labels": y} if labels_in_x else x, y

    return batch


def as_numpy(number):
    import transformers

    x, y = CLASSES(number)
    return transformers.BatchEncoding({k: v.numpy() for k, v in x.items()}), y.numpy()


def pictures(number):
    x = torch.randn(16, 1, 16, 16, generator=torch.Generator().manual_seed(number))
    y = torch.arange(16) % 2
    return x + 2 * y.view(-1, 1, 1, 1), y


CLASSES, TEXT = by_row(lambda first: first % 2), by_token(lambda ids: ids)
CLASSIFIER, LANGUAGE = "ForSequenceClassification", (losses.next_token, scores.next_token)
USUAL = (None, None)
KINDS = {
    "NumPy tokens": (lambda: network(CLASSIFIER), as_numpy, USUAL),
    "tags": (
        lambda: network(CLASSIFIER),
        by_row(lambda first: torch.stack([first > 1, first > 3], dim=1).float()),
        (lambda outputs, y: nn.BCEWithLogitsLoss()(outputs.logits, y), None),
    ),
    "a number": (
        lambda: network(CLASSIFIER, num_labels=1),
        by_row(lambda first: first / 4),
        (losses.squared, scores.SquaredError()),
    ),
    "token classes": (
        lambda: network("ForTokenClassification", num_labels=3),
        by_token(lambda ids: ids % 3),
        USUAL,
    ),
    "masked words": (lambda: network("ForMaskedLM"), TEXT, (None, scores.cross_entropy)),
    "text to text": (
        lambda: network("ForSeq2SeqLM", "t5"),
        by_token(lambda ids: ids, labels_in_x=True),
        (None, scores.cross_entropy),
    ),
    "gpt2 with a cache": (lambda: network("ForCausalLM", "gpt2"), TEXT, LANGUAGE),
    "LoRA on bfloat16": (
        lambda: adapted(
            network("ForCausalLM", "llama", initializer_range=0.3).bfloat16(), "Lora", "CAUSAL_LM"
        ),
        TEXT,
        LANGUAGE,
    ),
    "DoRA": (
        lambda: adapted(network(CLASSIFIER), "Lora", "SEQ_CLS", use_dora=True),
        CLASSES,
        USUAL,
    ),
    "IA3": (
        lambda: adapted(network("ForTokenClassification"), "IA3", "TOKEN_CLS"),
        by_token(lambda ids: ids % 2),
        USUAL,
    ),
    "prompt tuning": (
        lambda: adapted(
            network("ForCausalLM", "gpt2", initializer_range=0.3),
            "PromptTuning",
            "CAUSAL_LM",
            num_virtual_tokens=2,
        ),
        TEXT,
        LANGUAGE,
    ),
    "timm": (resnet, pictures, USUAL),
    "LoRA on timm": (lambda: tuned_copy(resnet(), "lora", head="fc"), pictures, USUAL),
}


def expert(model, lr=2e-2, **options):
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    return TorchExpert(model, torch.optim.AdamW(weights, lr), **options)


def play(selector, batch, numbers):
    results = [selector.update(x, y, served=selector.predict(x)) for x, y in map(batch, numbers)]
    assert {row.status for row in selector.leaderboard()} == {"active"}
    return [result.loss for result in results]


def logits(outputs):
    return getattr(outputs, "logits", outputs)


@pytest.mark.parametrize("kind", KINDS)
def test_it_learns_in_a_blend_and_resumes_exactly(kind, tmp_path):
    model, batch, (loss, score) = KINDS[kind]

    def selector():
        torch.manual_seed(0)
        pool = {"idle": expert(model(), 1e-7, loss=loss), "quick": expert(model(), loss=loss)}
        return Selector(pool, 2, score=score, blend=Blend(loss=loss))

    first, resumed = selector(), selector()
    served = play(first, batch, range(30))
    assert sum(served[-6:]) < 0.95 * sum(served[:6])
    assert first.best_name == "quick"
    first.save(tmp_path / "selector.pt")
    resumed.load(tmp_path / "selector.pt")
    assert play(resumed, batch, range(3)) == play(first, batch, range(3))


@pytest.mark.parametrize(
    ("kind", "blend"),
    [
        ("token classes", Blend),
        ("gpt2 with a cache", lambda: Blend(loss=losses.next_token)),
        ("NumPy tokens", StackedBlend),
    ],
)
def test_a_blend_of_equals_is_each_of_them(kind, blend):
    model, batch, (loss, score) = KINDS[kind]
    base = model()
    pool = {name: expert(share_frozen(base), loss=loss, seed=0) for name in "ab"}
    selector = Selector(pool, 2, score=score, blend=blend())
    play(selector, batch, range(1))
    x = tokens(1)
    mixed, alone = logits(selector.predict(x)), logits(pool["a"].advise(x))
    assert_close(mixed.softmax(-1), alone.softmax(-1), atol=0.02, rtol=0)


@pytest.mark.parametrize("route", ["copies", "named", "named in transformers"])
@pytest.mark.parametrize("budget", [1, 3])
def test_adapters_are_parked_and_resumed_and_their_base_is_saved_once(route, budget, tmp_path):
    import peft

    def selector(park):
        torch.manual_seed(0)
        base = network(CLASSIFIER, max_position_embeddings=100_000).requires_grad_(False)
        pool, model = {}, base
        for name in "abcdef":
            config = peft.LoraConfig(r=64, target_modules=["query", "value"])
            if route == "copies":
                model = peft.get_peft_model(share_frozen(base), config)
            elif route == "named in transformers":
                model.add_adapter(config, name)
            elif model is base:
                model = peft.get_peft_model(base, config, name)
            else:
                model.add_adapter(name, config)
            if route != "copies":
                model.set_adapter(name)
            pool[name] = expert(model)
        size = sum(tensor.nbytes for tensor in base.state_dict().values())
        return Selector(pool, budget, park=park, score=scores.cross_entropy), size

    (first, size), (resumed, _) = selector(tmp_path / "parked"), selector(tmp_path / "parked")
    play(first, CLASSES, range(26))
    assert all(row.updates for row in first.leaderboard())
    first.save(tmp_path / "selector.pt")
    assert (tmp_path / "selector.pt").stat().st_size < 1.2 * size
    resumed.load(tmp_path / "selector.pt")
    assert play(resumed, CLASSES, range(8)) == play(first, CLASSES, range(8))
    x = tokens(0)
    assert_close(first.best_model()(**x).logits, first.predict(x).logits)


def test_accumulated_halves_make_the_step_of_the_whole_batch():
    base = network(CLASSIFIER, hidden_dropout_prob=0, attention_probs_dropout_prob=0)
    x, y = CLASSES(0)
    models = share_frozen(base), share_frozen(base)
    for model, parts in zip(models, (1, 2), strict=True):
        learner = TorchExpert(model, torch.optim.SGD(model.parameters(), 1.0), accumulate=parts)
        selector = Selector({"only": learner}, 1)
        for rows in torch.arange(len(y)).chunk(parts):
            selector.update({name: column[rows] for name, column in x.items()}, y[rows])
    assert_close(models[0].state_dict(), models[1].state_dict())
    assert not torch.equal(models[0].classifier.bias, base.classifier.bias)


def test_an_encoder_is_a_backbone_as_it_is():
    class Head(nn.Linear):
        def forward(self, outputs):
            return super().forward(outputs.last_hidden_state[:, 0])

    torch.manual_seed(0)
    selector = Selector({"head": expert(Head(16, 2), 0.1)}, 1, backbone=network(""))
    play(selector, CLASSES, range(40))
    x, y = CLASSES(99)
    assert torch.equal(selector.best_model()(**x).argmax(1), y)
