"""Each task is a pretrained model, its data, and eight ways to fine-tune it."""

import copy
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import nn

from experiments.finetuning import data
from mlcb_torch import Scheduler, Selector, TorchExpert, losses, scores

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
RESNET = "resnet18.a1_in1k"
DISTILGPT2 = "distilbert/distilgpt2"


class Candidate(NamedTuple):
    method: str
    """Candidates of one method differ only in their learning rate, and so cost the same."""
    learning_rate: float

    @property
    def name(self) -> str:
        return f"{self.method} {self.learning_rate:g}"


@dataclass(frozen=True)
class Task:
    name: str
    load: Callable[[], data.Split]
    base: Callable[[], nn.Module]
    methods: Mapping[str, Callable[[], nn.Module]]
    learning_rates: Mapping[str, tuple[float, ...]]
    batch_size: int
    updates: int
    """How many updates make a fully trained candidate."""
    language_model: bool = False

    @property
    def candidates(self) -> list[Candidate]:
        rates = self.learning_rates
        return [Candidate(method, rate) for method in self.methods for rate in rates[method]]

    def build(self, candidate: Candidate, seed: int) -> tuple[nn.Module, torch.optim.Optimizer]:
        """All candidates of one seed start out as the same function."""
        self.base()  # Loading it draws random numbers.
        torch.manual_seed(seed)
        model = self.methods[candidate.method]()
        trained = [weight for weight in model.parameters() if weight.requires_grad]
        return model, torch.optim.AdamW(trained, candidate.learning_rate, fused=True)

    def expert(self, candidate: Candidate, seed: int) -> TorchExpert:
        loss = losses.next_token if self.language_model else None
        return TorchExpert(*self.build(candidate, seed), loss=loss)

    def selector(
        self, candidates: Sequence[Candidate], budget: int, scheduler: Scheduler, seed: int
    ) -> Selector:
        """Only the winner is wanted, so no forward pass is spent on serving."""
        return Selector(
            {each.name: partial(self.expert, each, seed) for each in candidates},
            budget,
            scheduler=scheduler,
            score=scores.next_token if self.language_model else scores.cross_entropy,
            advise_every=sys.maxsize,
        )


def _tokenizer(name: str) -> Any:
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(name)


# Dropout is off in both transformers: no text is seen twice, and it is dear on a CPU.
@cache
def _minilm() -> nn.Module:
    from transformers import AutoModelForSequenceClassification

    return AutoModelForSequenceClassification.from_pretrained(
        MINILM, num_labels=len(data.TOPICS), hidden_dropout_prob=0, attention_probs_dropout_prob=0
    )


@cache
def _resnet() -> nn.Module:
    import timm

    return timm.create_model(RESNET, pretrained=True, in_chans=1, num_classes=10)


@cache
def _distilgpt2() -> nn.Module:
    from transformers import AutoModelForCausalLM

    no_dropout = {"attn_pdrop": 0, "embd_pdrop": 0, "resid_pdrop": 0}
    model = AutoModelForCausalLM.from_pretrained(
        DISTILGPT2, use_cache=False, activation_function="gelu_pytorch_tanh", **no_dropout
    )
    # Scoring the 43,000 tokens that the text never uses would take half of each step.
    kept = model.lm_head.weight.detach()[data.vocabulary(_tokenizer(DISTILGPT2))]
    model.resize_token_embeddings(len(kept)).weight.data.copy_(kept)
    return model


def _training(base: Callable[[], nn.Module], *parts: str) -> nn.Module:
    """A copy of the base that trains these parts. The last is the head, which is drawn anew."""
    model = copy.deepcopy(base()).requires_grad_(False)
    for part in parts:
        model.get_submodule(part).requires_grad_(True)
    head: Any = model.get_submodule(parts[-1])
    head.reset_parameters()
    return model


def _with_lora(model: nn.Module, rank: int, **options: Any) -> nn.Module:
    import peft

    return peft.get_peft_model(model, peft.LoraConfig(r=rank, lora_alpha=2 * rank, **options))


def _minilm_lora() -> nn.Module:
    model = _training(_minilm, "classifier")
    return _with_lora(model, 8, task_type="SEQ_CLS", target_modules=["query", "value"])


def _distilgpt2_lora(rank: int, *layers: str) -> nn.Module:
    shared = {id(weight): weight for weight in _distilgpt2().parameters()}
    model = copy.deepcopy(_distilgpt2(), shared)
    where = {"target_modules": list(layers), "layers_to_transform": [4, 5]}
    return _with_lora(model, rank, task_type="CAUSAL_LM", fan_in_fan_out=True, **where)


_RESNET_BODY = ("conv1", "bn1", "layer1", "layer2", "layer3", "layer4")

_TASKS = [
    Task(
        "topics",
        lambda: data.topics(_tokenizer(MINILM)),
        _minilm,
        {
            "head": partial(_training, _minilm, "classifier"),
            "lora": _minilm_lora,
            "full": partial(_training, _minilm, "bert.encoder", "bert.pooler", "classifier"),
        },
        {"head": (1e-2, 1e-1), "lora": (5e-4, 3e-3, 1e-2), "full": (2e-5, 1e-4, 5e-4)},
        batch_size=8,
        updates=128,
    ),
    Task(
        "clothes",
        data.clothes,
        _resnet,
        {
            "head": partial(_training, _resnet, "fc"),
            "last stage": partial(_training, _resnet, "layer4", "fc"),
            "full": partial(_training, _resnet, *_RESNET_BODY, "fc"),
        },
        {"head": (1e-3, 1e-2), "last stage": (1e-4, 1e-3, 1e-2), "full": (2e-4, 1e-3, 5e-3)},
        batch_size=16,
        updates=128,
    ),
    Task(
        "definitions",
        lambda: data.definitions(_tokenizer(DISTILGPT2)),
        _distilgpt2,
        {
            "rank 2": partial(_distilgpt2_lora, 2, "c_attn"),
            "rank 16": partial(_distilgpt2_lora, 16, "c_attn", "c_fc"),
        },
        dict.fromkeys(("rank 2", "rank 16"), (1e-4, 5e-4, 2e-3, 1e-2)),
        batch_size=4,
        updates=64,
        language_model=True,
    ),
]
TASKS = {task.name: task for task in _TASKS}
