"""Tiny networks of transformers and timm, built from configs and saved as the hub would."""

import json

import torch

WORDS = ["good", "fine", "great", "bad", "poor", "awful", "film", "book", "a", "the"]


def save_tokenizer(folder, words=WORDS, **options):
    """It states no length limit, like many that are published."""
    import tokenizers
    import transformers

    vocabulary = {word: n for n, word in enumerate(["[UNK]", "[PAD]", *words])}
    splitter = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "[UNK]"))
    splitter.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    options = {"unk_token": "[UNK]", "pad_token": "[PAD]"} | options
    transformers.PreTrainedTokenizerFast(tokenizer_object=splitter, **options).save_pretrained(
        folder
    )


def save_text_model(folder, architecture="bert", **options):
    import transformers

    save_tokenizer(folder, pad_token=None if architecture == "gpt2" else "[PAD]")
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
    sizes |= {
        "bert": {"intermediate_size": 16, "max_position_embeddings": 12},
        "gpt2": {"max_position_embeddings": 12, "bos_token_id": 0, "eos_token_id": 0},
        "t5": {"d_ff": 16, "d_kv": 8, "num_decoder_layers": 1},
    }[architecture]
    config = transformers.AutoConfig.for_model(
        architecture, vocab_size=len(WORDS) + 2, **sizes, **options
    )
    torch.manual_seed(0)
    transformers.AutoModel.from_config(config).save_pretrained(folder)
    return str(folder)


def save_timm_model(folder):
    """A ResNet whose statistics differ by channel."""
    import timm

    torch.manual_seed(0)
    statistics = {"mean": (0.2, 0.4, 0.6), "std": (0.1, 0.2, 0.4)}
    network = timm.create_model("test_resnet", pretrained_cfg_overlay=statistics)
    folder.mkdir(exist_ok=True)
    timm.models._hub.save_for_hf(network, folder, safe_serialization=True)
    return str(folder)


def save_vit(folder):
    """It takes colour pictures of 8 pixels, and no others."""
    import transformers

    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.ViTConfig(**sizes, intermediate_size=8, image_size=8, patch_size=4)
    config.num_labels = 7
    torch.manual_seed(0)
    transformers.ViTForImageClassification(config).save_pretrained(folder)
    statistics = {"image_mean": [0.2, 0.4, 0.6], "image_std": [0.1, 0.2, 0.4]}
    (folder / "preprocessor_config.json").write_text(json.dumps(statistics))
    return str(folder)
