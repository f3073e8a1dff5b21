"""What a message holds, as a person would read it: a name, a description and its values as JSON."""

import inspect
import math
from collections.abc import Iterator
from hashlib import sha256
from typing import Any

import numpy as np
import torch
from torch import Tensor

from elmix.core.messages import MESSAGES
from elmix.core.serialization import Tree

LEFT_OUT = "left_out"

_SUMS = {
    "gradient": "The change to the common model that a batch of the site's rows suggests.",
    "parameters": "The numbers that make up the site's model.",
    "rows without a target": "The number of rows that lack the value to predict.",
    "row weights": "The number of rows, and the sum of their weights.",
    "rows below cuts": "Numbers of rows before trial dates or groups, to split the rows by.",
    "column counts": "The number of rows, and of missing and unusual values in each column.",
    "kinds of cell": "How many numbers, dates, words and different values each column holds.",
    "keys of a union": "How many texts of each length the next sum holds.",
    "suspected codes": "Numbers, such as 999, that may stand for a missing value.",
    "classes": "The name of each class, and its number of rows.",
    "votes for scales": "The broad range in which each column's mean and spread lie.",
    "column moments": "The count, the sum and the sum of squares of each column.",
    "category hashes": "A hash of each category, under a key that the coordinator lacks.",
    "categories": "The rows of each category. Only those that another site has too are named.",
    "code counts": "Numbers of rows with a value, such as 999, that may stand for a missing one.",
    "words for yes and no": "Which usual words, such as True and False, a yes/no column has.",
    "votes on columns": "Each column's codes, the rough size of its values, and whether it rises"
    " with, falls with or copies the value to predict.",
    "input sums": "The sum of each column.",
    "input histograms": "The number of rows in each range of each column's values.",
    "sites with an input": "For each column, whether any row differs from its usual value.",
    "event codes": "Which codes, such as 0 and 1, the column of events has.",
    "times of events": "The numbers of events and of censored rows in each range of times.",
    "survival scores": "The number of test events, and sums of how well the model foresees them.",
    "life tables": "For each group of risks and range of times, the test rows left in it, their"
    " events, and the sum of their predictions.",
    "class counts": "The number of rows of each class.",
    "confusion matrix": "Numbers of test rows, by their true class and the predicted one.",
    "confusion weights": "The weight of the test rows, by their true and predicted class.",
    "threshold counts": "Numbers of test rows, by their true class and range of probability.",
    "tested sites": "The number of test rows.",
    "compared sites": "Whether the site has test rows, and how many groups or dates they have.",
    "compared errors": "The site's test error joined, alone and by guessing.",
    "sites in buckets": "Which of some buckets of groups or dates the site has test rows in.",
    "gain variances": "How much the gain of joining varies over the test rows, and its sum in each"
    " bucket that several sites have.",
    "test moments": "Sums over the test rows of the value to predict and of the model's errors.",
    "test scores": "How many test rows the model has right, and how well it ranks them.",
    "prediction moments": "The sum and spread of the predictions for the test rows.",
    "prediction histogram": "The number of test rows in each range of predictions.",
    "binned predictions": "Sums of predictions and true values, for each range of predictions.",
    "shuffled losses": "How much worse the model does when each column is shuffled.",
    "sites with errors": "Whether the site has test rows to size prediction intervals by.",
    "errors by input": "How the size of the model's errors changes along each column.",
    "error regression": "Sums from which the size of an error is predicted.",
    "error levels": "The usual size of the site's errors.",
    "error histogram": "The number of errors in each range of sizes.",
    "noised counts": "The site's number of rows or groups, with noise.",
    "noised scales": "The sum and the spread of each column of numbers, with noise.",
    "noised means": "The sum of each column, with noise.",
    "noised gradient": "The change to the common model that the site's rows suggest, with noise.",
}
_SIGNAL = "An empty message, which only says that this process has reached a step of the run."
_BOOKKEEPING = "What keeps the processes in step, such as settings, round numbers and file names."
_ARRAYS = "Lists of numbers, such as the model's starting values or the sites' weights."


def describe_sum(what: str) -> tuple[str, str]:
    return f"sum of {what}", _SUMS.get(what, f"The site's share of the total of {what}.")


def describe(tree: Tree) -> tuple[str, str]:
    """The names of the records in it, and the first paragraph of each one's docstring."""
    leaves = list(_leaves(tree))
    if kinds := dict.fromkeys(type(leaf) for leaf in leaves if _is_message(leaf)):
        about = (inspect.cleandoc(kind.__doc__ or "").partition("\n\n")[0] for kind in kinds)
        return ", ".join(kind.__name__ for kind in kinds), " ".join(about).replace("\n", " ")
    if any(isinstance(leaf, Tensor | np.ndarray | bytes) for leaf in leaves):
        return "arrays", _ARRAYS
    return ("bookkeeping", _BOOKKEEPING) if leaves else ("signal", _SIGNAL)


def as_json(tree: Tree, most: int) -> tuple[Any, list[str]]:
    """With a phrase for each array of over `most` numbers, which is given only by its hash."""
    left_out: list[str] = []

    def stand_in(phrase: str, data: bytes) -> dict[str, str]:
        left_out.append(phrase)
        return {LEFT_OUT: phrase, "sha256": sha256(data).hexdigest()}

    def plain(node: Tree) -> Any:
        if isinstance(node, float):
            return node if math.isfinite(node) else str(node)  # JSON has no such numbers
        if isinstance(node, list | tuple):
            return [plain(item) for item in node]
        if isinstance(node, dict):
            if all(isinstance(key, str) for key in node):
                return {key: plain(value) for key, value in node.items()}
            return plain(list(node.items()))
        if isinstance(node, bytes):
            is_long = len(node) > 8 * most
            return stand_in(f"{len(node):,} bytes", node) if is_long else {"hex": node.hex()}
        if isinstance(node, Tensor | np.ndarray | np.generic):
            is_long = math.prod(node.shape) > most
            return stand_in(*_outline(node)) if is_long else plain(node.tolist())
        if _is_message(node):
            return {type(node).__name__: plain(vars(node))}
        return str(node) if isinstance(node, complex) else node

    return plain(tree), left_out


def _outline(values: Tree) -> tuple[str, bytes]:
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(values.copy())
    data = tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().tobytes()
    shape = " × ".join(f"{length:,}" for length in tensor.shape)
    return f"{shape} numbers of type {str(tensor.dtype).removeprefix('torch.')}", data


def _leaves(node: Tree) -> Iterator[Tree]:
    if isinstance(node, list | tuple | dict):
        for item in node.items() if isinstance(node, dict) else node:
            yield from _leaves(item)
    elif node is not None:
        yield node


def _is_message(node: Tree) -> bool:
    return MESSAGES.get(type(node).__name__) is type(node)
