"""A causal language model from Hugging Face. It needs transformers. Run this in examples/:

    elmix train model._target_=language_model.model data._target_=language_model.sites rounds=8 agent.optimizer._target_=torch.optim.AdamW agent.lr=0.01 agent.batch_size=8 agent.loss=model principal=heldout heldout_at=sites

The model is tiny and random, so nothing is downloaded. It takes `labels`, and gives its own loss on
the next token. elmix pads the rows of each batch, and does not score the padding.
"""  # noqa: E501

from itertools import product

from torch import nn
from transformers import AutoModelForCausalLM, ByT5Tokenizer, GPT2Config

tokenizer = ByT5Tokenizer()

WEATHER = {"north": "snow", "centre": "rain", "south": "sunshine"}
DAYS = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]


def model() -> nn.Module:
    tokens = {"vocab_size": len(tokenizer), "bos_token_id": None, "eos_token_id": 1}
    config = GPT2Config(n_embd=32, n_layer=1, n_head=2, n_positions=64, use_cache=False, **tokens)
    return AutoModelForCausalLM.from_config(config)


def sites() -> dict[str, list[dict[str, list[int]]]]:
    datasets = {}
    for site, weather in WEATHER.items():
        forecasts = product(["some", "more", "little", "no"], DAYS, ["morning", "night"])
        rows = [tokenizer(f"{amount} {weather} on {day} {time}") for amount, day, time in forecasts]
        datasets[site] = [{**row, "labels": row["input_ids"]} for row in rows]
    return datasets
