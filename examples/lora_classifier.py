"""A Hugging Face classifier with LoRA. It needs transformers and peft. Run this in examples/:

    elmix train model._target_=lora_classifier.model data._target_=lora_classifier.sites rounds=5 agent.optimizer._target_=torch.optim.AdamW agent.lr=0.01 agent.loss=model principal=heldout heldout_at=sites

The model is tiny and random, so nothing is downloaded. For real work, make the model and the
tokenizer with `from_pretrained`. Only the adapters and the head are trained and mixed.
"""  # noqa: E501

from itertools import product

from peft import LoraConfig, get_peft_model
from torch import nn
from torch.utils.data import DataLoader
from transformers import (
    AutoModelForSequenceClassification,
    ByT5Tokenizer,
    DataCollatorWithPadding,
    DistilBertConfig,
)

tokenizer = ByT5Tokenizer()

TOPICS = {"books": "novel", "films": "film", "music": "song"}
VERDICTS = {"bad": 0, "awful": 0, "weak": 0, "good": 1, "cool": 1, "top-notch": 1}


def model(outputs: int) -> nn.Module:
    sizes = {"dim": 32, "hidden_dim": 32, "n_layers": 1, "n_heads": 2, "initializer_range": 0.1}
    config = DistilBertConfig(vocab_size=len(tokenizer), num_labels=outputs, **sizes)
    base = AutoModelForSequenceClassification.from_config(config)
    return get_peft_model(base, LoraConfig(task_type="SEQ_CLS", target_modules=["q_lin", "v_lin"]))


def sites() -> dict[str, DataLoader]:
    loaders = {}
    for site, topic in TOPICS.items():
        reviews = product(["a", "this", "that", "the new"], ["is", "was", "seems"], VERDICTS)
        rows = [
            {**tokenizer(f"{which} {topic} {verb} {verdict}"), "label": VERDICTS[verdict]}
            for which, verb, verdict in reviews
        ]
        loaders[site] = DataLoader(rows, 16, collate_fn=DataCollatorWithPadding(tokenizer))
    return loaders
