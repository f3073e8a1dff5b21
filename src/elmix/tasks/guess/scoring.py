"""The ranks agree on how the model's outputs are read, and on what scores them."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from math import prod
from typing import Any

import torch
from torch import Tensor, nn

from elmix.config.components import build_function, is_built_in
from elmix.config.schema import Config, OutputsConfig
from elmix.core.messages import message
from elmix.distributed.group import Group
from elmix.errors import InputError, at_site
from elmix.families.base import Kind
from elmix.tasks.guess.reading import Reader, describe
from elmix.tasks.guess.trial import Trial
from elmix.tasks.inference import BATCH_ROWS, first_parameter
from elmix.tasks.loss import LabelledMean, Objective, has_own_loss, returned_loss
from elmix.tasks.metrics import AUC, Metric
from elmix.tasks.outputs import OUTPUTS_AT_ONCE, OutputAdapter
from elmix.tasks.rows import Rows, TensorRows, spread_sample
from elmix.tasks.task import Reading, Score, Task

log = logging.getLogger(__name__)

# Outputs are large with more classes than this, or more numbers in a row.
MANY_CLASSES, MANY_OUTPUTS = 4096, 2**18
# An evaluation keeps no activations, so it can take this many training batches at once.
BATCHES = 4
SAMPLED_ROWS = 64  # of a site's Dataset, for their labels
SAMPLED_LABELS = 2**20  # of a site's rows in memory
_HIDDEN_LAYERS = ("Relu", "Gelu", "Silu", "Tanh", "Elu", "LeakyRelu", "NativeLayerNorm", "Mean")


@message
class OutputsRead:
    """How the outputs of a model of the user's own are read, with their shape."""

    kind: Kind = "regression"
    reading: dict[str, Any] | None = None
    description: str = ""  # the reading in words, with the shape of a row's output
    warnings: list[str] | None = None
    higher_is_better: bool | None = None  # of the user's metric
    unused_outputs: int = 0  # classes that a hidden layer seems to score, beyond the highest label
    trains_on_own_loss: bool = False
    problem: str | None = None
    one_logit: bool = False  # for labels of 0 and 1, which can therefore be read as classes too


@dataclass(frozen=True)
class Scoring:
    task: Task
    loss: Score | None  # the user's, or the one that the model returns
    metric: Metric | None

    @classmethod
    def agree(
        cls,
        config: Config,
        model: nn.Module,
        rows: Mapping[str, Rows],
        task: Task,
        group: Group,
        batch_size: int | None,
        by_site: Mapping[str, tuple[nn.Module, Task]] | None = None,
    ) -> "Scoring":
        """Collective. `rows` are the training rows of this rank's sites, by name.

        Sites that have models of their own size give them, with their tasks, in `by_site`.
        """
        agent = config.agent
        loss = build_function("agent.loss", agent.loss) if isinstance(agent.loss, dict) else None
        if isinstance(loss, nn.Module):
            loss.to(first_parameter(model).device)
        metric = Metric.build(agent.metric) if agent.metric else None
        built_in = is_built_in(config.model) and is_built_in(config.data)
        plain = not agent.loss and not isinstance(agent.metric, dict)
        is_known = built_in and plain and config.outputs == OutputsConfig()

        def read(sites: Mapping[str, Rows], model: nn.Module, task: Task) -> OutputsRead:
            with at_site(next(iter(sites))):
                return _read_for_training(config, model, sites, task, loss, metric, batch_size)

        reads = [partial(read, rows, model, task)] if rows and not is_known else []
        if by_site:
            reads = [partial(read, {name: rows[name]}, *own) for name, own in by_site.items()]
        # Every rank joins in, so that ranks with different models get as far as being told so.
        task, found = _agree(task, reads, group)
        if metric and metric.function:
            metric.higher_is_better = _direction(agent.metric_direction, found)
        if loss is None and found and found[0].trains_on_own_loss:
            loss = returned_loss
        if metric and metric.function is None and task.kind == "regression":
            raise InputError(
                "agent.metric: auc needs classes, and this is a regression (data.task)"
            )
        return cls(task, loss, metric)

    def objective(self, model: nn.Module, rows: Rows) -> Objective:
        adapter = OutputAdapter.of(model, spread_sample(rows, 2), self.task)
        if self.loss is None and self.task.reading.has_gaps:
            return Objective(adapter, LabelledMean(adapter))
        return Objective(adapter, self.loss)


def agree_on_heldout(
    model: nn.Module,
    rows: TensorRows | None,
    group: Group,
    *,
    kind: Kind | None,
    keys: OutputsConfig,
    batch_size: int | None,
    judges: bool,
    has_residual: bool,
    own_principal: bool = False,
) -> Task:
    """Collective: the task of a `Mixer`, from the held-out `rows` of the ranks that have any."""

    def read() -> OutputsRead:
        assert rows is not None
        rows.require_finite("the held-out rows")
        trial = Trial(model, spread_sample(rows, min(2, batch_size or 2)), None)
        strict, labels = judges and not has_residual, _labels([rows])
        reader = Reader(trial, labels, keys, True, trial.returns_loss, strict)
        guess: Kind = "regression" if rows.y.is_floating_point() else "classification"
        found, reading = reader.read(kind or guess, kind is not None)
        if trial.needs_labels:
            reading = replace(reading, labels=trial.keyword, needs_labels=True)
        adapter = _adapter(Task(found, (), 1, reading=reading), trial)
        classes = _classes(adapter, [rows])
        if strict:
            adapter.require_fit(classes)
        reading = _sized(adapter, batch_size, 1, whole=has_residual or own_principal)
        hidden = strict and kind is None and trial.last_operation in _HIDDEN_LAYERS
        unused = adapter.task.outputs if hidden and adapter.task.outputs >= 2 * classes > 0 else 0
        words = describe(found, reading, trial.shape, adapter.task.outputs)
        read = OutputsRead(found, asdict(reading), words, reader.warnings * strict, None, unused)
        return replace(read, one_logit=reader.has_one_logit(reading))

    task, found = _agree(Task(kind or "regression", (), 1), [read] if rows else [], group)
    if found and all(one.unused_outputs for one in found):
        raise InputError(
            f"Mixer: the model's {found[0].unused_outputs} outputs look like a hidden layer's"
            " features, and the held-out labels name far fewer classes. Give it the whole model,"
            ' and keep the head at its site with local=; or set task="classification" if these'
            " outputs are the classes' logits"
        )
    return task


def _agree(
    task: Task, reads: Sequence[Callable[[], OutputsRead]], group: Group
) -> tuple[Task, list[OutputsRead]]:
    """Every rank raises what any finds wrong, so that none is left waiting."""
    failure = None
    try:
        own = [read() for read in reads]
    except InputError as error:
        own, failure = [OutputsRead(problem=str(error))], error
    found: list[OutputsRead] = [one for part in group.all_gather(own) for one in part or ()]
    for one in found:
        if one.problem:
            raise failure or InputError(one.problem)
    if not found:
        return task, []
    readings = [Reading(**one.reading or {}) for one in found]
    if any(r.form == "classes" for r in readings):  # local heads of different sizes
        pairs = zip(found, readings, strict=True)
        readings = [replace(r, form="classes") if one.one_logit else r for one, r in pairs]
    layouts = [(r.form, r.class_axis, r.next_token, r.labels, r.item) for r in readings]
    for one, layout in zip(found, layouts, strict=True):
        if (one.kind, layout) != (found[0].kind, layouts[0]):
            raise InputError(
                f"the sites read their outputs differently ({found[0].description}; but elsewhere"
                f" {one.description}): settle it with data.task and the keys of outputs, or with"
                " Mixer's arguments of those names"
            )
    reading = replace(
        readings[0],
        ignore_index=next((r.ignore_index for r in readings if r.ignore_index is not None), None),
        has_gaps=any(r.has_gaps for r in readings),
        large=any(r.large for r in readings),
        reduced=any(r.reduced for r in readings),
        batch_rows=min(r.batch_rows for r in readings),
    )
    if group.is_principal:
        log.info("%s", max((one.description for one in found), key=len))
        for warning in dict.fromkeys(text for one in found for text in one.warnings or ()):
            log.warning("%s", warning)
    return replace(task, kind=found[0].kind, reading=reading), found


def _read_for_training(
    config: Config,
    model: nn.Module,
    sites: Mapping[str, Rows],
    task: Task,
    loss: Score | None,
    metric: Metric | None,
    batch_size: int | None,
) -> OutputsRead:
    first, asked = next(iter(sites.values())), config.agent.loss == "model"
    samples = [_sample(rows) for rows in sites.values()]
    trial = Trial(model, spread_sample(first, min(2, batch_size or 2)), loss)
    if asked and not trial.returns_loss:
        raise InputError(
            "agent.loss=model: the model must take the targets as `labels`, and return its loss"
            ' alone, under the key "loss", or as a single number in a tuple'
        )
    has_loss = loss is not None or trial.returns_loss
    reader = Reader(trial, labels := _labels(samples), config.outputs, False, has_loss, strict=True)
    declared = is_built_in(config.data) or bool(config.data.get("task")) or has_own_loss(model)
    # Whoever asks for AUC on zeros and ones means them as labels.
    ranked = config.agent.metric == AUC and not declared and set(labels.unique().tolist()) <= {0, 1}
    kind, reading = reader.read("classification" if ranked else task.kind, declared or ranked)
    gets_labels = trial.loss_takes_labels
    if loss is None and gets_labels and not (asked or trial.needs_labels):
        # elmix's own loss stays wherever it suits the outputs as they come.
        usual = _adapter(replace(task, reading=Reading()), trial)
        same = kind == task.kind and not reading.next_token and reading.class_axis == "first"
        if same and usual.fits:
            gets_labels = False
        if not gets_labels and not trial.returns_the_same(Objective(usual, None)):
            reader.warnings.append(
                "the model trains on squared error or cross-entropy, which is not the loss that it"
                " can return; agent.loss=model chooses that one"
            )
    if gets_labels:
        reading = replace(reading, labels=trial.keyword, needs_labels=trial.needs_labels)
    adapter = _adapter(replace(task, kind=kind, reading=reading), trial)
    returned = loss is None and gets_labels and trial.returns_loss
    if loss is None and not returned:
        counted = reading.form == "classes" and reading.ignore_index != task.outputs - 1
        adapter.require_fit(max(task.outputs * counted, _classes(adapter, samples)))
    if metric and metric.function is None:
        adapter.require_fit()
    whole = config.agent.residual is not None or not is_built_in(config.principal)
    reading = _sized(adapter, None if is_built_in(config.model) else batch_size, BATCHES, whole)
    rises = None
    if metric and metric.function and config.agent.metric_direction == "auto":
        few = min(SAMPLED_ROWS, reading.batch_rows) if reading.large else BATCH_ROWS
        rises = metric.rises_with_quality(adapter, spread_sample(samples[0], few))
    words = describe(kind, reading, trial.shape, adapter.task.outputs)
    if not adapter.fits:
        words += ". That does not match its target, so there will be no test error"
    words += f"; evaluations run {reading.batch_rows} rows at once"
    read = OutputsRead(kind, asdict(reading), words, reader.warnings, rises, 0, returned)
    return replace(read, one_logit=reader.has_one_logit(reading))


def _direction(wanted: str, found: Sequence[OutputsRead]) -> bool:
    if wanted != "auto":
        return wanted == "max"
    if len(said := {one.higher_is_better for one in found} - {None}) != 1:
        raise InputError(
            "agent.metric: it is not plain whether a higher score is better: set"
            " agent.metric_direction to max or min"
        )
    return bool(said.pop())


def _adapter(task: Task, trial: Trial) -> OutputAdapter:
    return OutputAdapter.of_shapes(task, trial.shape, trial.rows.y, bare=True)


def _sized(adapter: OutputAdapter, batch_size: int | None, batches: int, whole: bool) -> Reading:
    """`whole` says that the user's own code reads the predictions that the principal gets."""
    task, size = adapter.task, max(prod(adapter.output_shape), 1)
    many = task.outputs > MANY_CLASSES or size > MANY_OUTPUTS
    large = task.kind == "classification" and adapter.fits and many
    rows = max(OUTPUTS_AT_ONCE // size, batch_size or 1)
    rows = min(rows, batches * batch_size if batch_size else rows, BATCH_ROWS)
    return replace(task.reading, large=large, reduced=large and not whole, batch_rows=rows)


def _sample(rows: Rows) -> TensorRows:
    if not isinstance(rows, TensorRows):
        return spread_sample(rows, SAMPLED_ROWS)
    most = max(SAMPLED_LABELS // max(prod(rows.y.shape[1:]), 1), SAMPLED_ROWS)
    return rows if len(rows) <= most else spread_sample(rows, most)


def _labels(samples: Sequence[TensorRows]) -> Tensor:
    labels = torch.cat([_sample(rows).y.flatten().cpu() for rows in samples])
    return labels.float() if labels.is_floating_point() else labels.long()


def _classes(adapter: OutputAdapter, samples: Sequence[TensorRows]) -> int:
    if adapter.task.kind == "regression":
        return 0
    return max(int(adapter.targets(rows.y).max()) for rows in samples) + 1
