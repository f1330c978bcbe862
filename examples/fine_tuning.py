"""Race six ways to fine-tune a pretrained MiniLM, and save the winner as transformers would.

It needs the extra `pretrained`, and downloads 90 MB once. Run it with
`python examples/fine_tuning.py`, then put your own texts in `make_batch`.
"""

import random
from pathlib import Path

import torch
from torch import nn
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from mlcb_torch import Selector, TorchExpert, scores
from mlcb_torch.pretrained import tuned_copy

NAME = "sentence-transformers/all-MiniLM-L6-v2"
WORDS = {
    "animal": ["dog", "cat", "horse", "sheep", "wolf", "rabbit", "tiger", "goat"],
    "vehicle": ["car", "bus", "train", "truck", "tram", "van", "scooter", "tractor"],
}
TOPICS = list(WORDS)
LEARNING_RATES = {"head": (3e-3, 3e-2), "lora": (5e-4, 3e-3), "full": (2e-5, 1e-4)}


def make_batch(rows: int) -> tuple[list[str], torch.Tensor]:
    labels = torch.randint(len(TOPICS), (rows,))
    return [f"the {random.choice(WORDS[TOPICS[label]])}" for label in labels], labels


def make_expert(base: nn.Module, tune: str, lr: float) -> TorchExpert:
    model = tuned_copy(base, tune, head="classifier")  # It shares the base's frozen weights.
    trained = [weight for weight in model.parameters() if weight.requires_grad]
    return TorchExpert(model, torch.optim.AdamW(trained, lr, fused=True))


def main() -> None:
    random.seed(0)
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(NAME)
    base = AutoModelForSequenceClassification.from_pretrained(
        NAME, id2label=dict(enumerate(TOPICS))
    )
    pool = {
        f"{tune}, lr {lr}": make_expert(base, tune, lr)
        for tune, rates in LEARNING_RATES.items()
        for lr in rates
    }
    # Only the winner is wanted, so a forward pass is spent on serving just once in 20 rounds.
    selector = Selector(pool, budget=1, score=scores.cross_entropy, advise_every=20)
    for _ in range(60):
        texts, labels = make_batch(8)
        selector.update(tokenizer(texts, padding=True, return_tensors="pt"), labels)

    for row in selector.leaderboard():
        print(f"{row.name:<18} {row.updates:>3} updates, log loss {row.mean_loss:.3f}")

    model = selector.best_model()
    if hasattr(model, "merge_and_unload"):  # A LoRA winner becomes a plain model again.
        model = model.merge_and_unload()
    model.save_pretrained(folder := Path("outputs/fine_tuning"))
    tokenizer.save_pretrained(folder)

    saved = AutoModelForSequenceClassification.from_pretrained(folder)
    for text in ("the lion", "the taxi"):
        label = saved(**tokenizer(text, return_tensors="pt")).logits.argmax().item()
        print(f"{text}: {saved.config.id2label[label]}")


if __name__ == "__main__":
    main()
