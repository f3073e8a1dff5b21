"""One agent: a model, its site's rows, and gradient steps on them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import islice

import torch
from torch import Tensor, nn

from elmix.agents.loaders import BatchOrder, DatasetBatches, batch_size_of
from elmix.agents.schedule import set_rate
from elmix.agents.update import Update, make_optimizer, make_scaler
from elmix.config.schema import AgentConfig
from elmix.core.heartbeat import heartbeat
from elmix.core.randomness import seed_everything
from elmix.core.seeds import derive_seed
from elmix.core.serialization import Tree
from elmix.data.datasets import DatasetRows, rejoined
from elmix.data.federation import Site
from elmix.errors import InputError
from elmix.tasks.inference import first_parameter, placed
from elmix.tasks.loss import Objective, adapt_to_site, has_own_loss, own_loss
from elmix.tasks.rows import Rows, TensorRows

AUTOCAST = {"bf16": torch.bfloat16, "fp16": torch.float16}


class Agent:
    def __init__(
        self, site: Site, model: nn.Module, objective: Objective, config: AgentConfig, seed: int
    ) -> None:
        self.site, self.model, self.objective, self.config = site, model, objective, config
        self.seed = derive_seed(seed, "agent", site.name)
        self.uses_own_loss = has_own_loss(model) and objective.custom is None
        self.steps_taken = 0
        self.round = 0  # the last in whose shared steps its local parameters trained
        self.parameters = [p for p in model.parameters() if p.requires_grad]
        self._like = first_parameter(model)
        self._train_on(site.train)

    def _train_on(self, rows: Rows) -> None:
        assert self.config.batch_size != "auto"
        size = batch_size_of(rows, self.config.batch_size)
        dataset = rows if isinstance(rows, DatasetRows) else None
        if dataset and dataset.stream and size is None:
            raise InputError("agent.batch_size: a stream has no full batch, so give a number")
        self.order = BatchOrder(len(rows), size, self.seed, self.uses_own_loss)
        self._reader = DatasetBatches(dataset, self.order, self.seed) if dataset else None
        self.rows: Rows = self.placed(rows) if isinstance(rows, TensorRows) else rows

    @contextmanager
    def on_split_off_rows(self) -> Iterator[None]:
        """In this block it trains on its held-out rows too."""
        before = self.rows, self.order, self._reader
        if self.site.split_off:
            self._train_on(rejoined(self.site.train, self.site.split_off))
        try:
            yield
        finally:
            self.rows, self.order, self._reader = before

    @contextmanager
    def on_all_rows(self, seed: int) -> Iterator[None]:
        """In this block it trains on its spare rows too, in an order that `seed` changes."""
        rows, before = self.site.on_all_rows().train, (self.rows, self.order)
        assert isinstance(rows, TensorRows)
        self.rows, seed = self.placed(rows), derive_seed(self.seed, seed)
        self.order = BatchOrder(len(rows), self.order.size, seed, self.uses_own_loss)
        adapt_to_site(self.model, rows)
        try:
            yield
        finally:
            self.rows, self.order = before

    def reset_optimizer(self) -> None:
        """Only an agent that is to `train` by itself needs one."""
        self.optimizer = make_optimizer(self.parameters, self.config)
        is_scaled = self.config.precision == "fp16"
        self.scaler = make_scaler(self.parameters, self.optimizer) if is_scaled else None

    def restore_optimizer(self, state: Tree, lr: float | None) -> None:
        """A state that was saved under another `agent.lr` must not bring that rate back."""
        rates = [group.get("initial_lr", group["lr"]) for group in self.optimizer.param_groups]
        self.optimizer.load_state_dict(state)
        if lr != self.config.lr:
            for group, rate in zip(self.optimizer.param_groups, rates, strict=True):
                group.update({key: rate for key in ("lr", "initial_lr") if key in group})

    def placed(self, rows: TensorRows) -> TensorRows:
        return placed(rows, self._like)

    def train(self, steps: int, proximal: float, rates: list[float] | None = None) -> Tensor:
        """Take the steps. Returns their mean loss, which stays on the device."""
        total = torch.zeros((), dtype=torch.float64, device=self._like.device)
        # Dropout and augmentation follow from the step count, so it is all the state they have.
        seed_everything(derive_seed(self.seed, self.steps_taken), self._like.device)
        self.model.train()
        update = Update(
            self.parameters, self.optimizer, self.config.clip_norm, proximal, scaler=self.scaler
        )
        batches = iter(self.batches(steps))
        for step in range(steps):
            set_rate(self.optimizer, rates, step)
            total += update.step(*self._parts(list(islice(batches, self.config.accumulate))))
            heartbeat.beat()
        self.steps_taken += steps
        return total / steps

    def _parts(self, batches: list[TensorRows]) -> list[Callable[[], Tensor]]:
        """Losses that add up to that of one batch of all these rows."""
        if len(batches) == 1:
            return [partial(self._weighted_loss, batches[0], 1.0)]
        task = self.objective.adapter.task
        counts = [int(task.label_counts(task.targets(batch.y)).sum()) for batch in batches]
        shares = [(b, n / sum(counts)) for b, n in zip(batches, counts, strict=True) if n]
        return [partial(self._weighted_loss, *share) for share in shares or [(batches[0], 1.0)]]

    def _weighted_loss(self, batch: TensorRows, weight: float) -> Tensor:
        dtype = AUTOCAST.get(self.config.precision)
        with torch.autocast(self._like.device.type, dtype) if dtype else nullcontext():
            loss = self.loss(batch)
        heartbeat.beat()
        return loss if weight == 1 else loss * weight

    def loss(self, batch: TensorRows) -> Tensor:
        if self.uses_own_loss:
            return own_loss(self.model, batch)
        return self.objective.of(self.model, batch)

    def batches(self, steps: int) -> Iterable[TensorRows]:
        """Those of the next steps, `agent.accumulate` for each."""
        first, count = (self.config.accumulate * n for n in (self.steps_taken, steps))
        if self._reader is not None:
            return map(self.placed, self._reader.take(first, count))
        if not isinstance(self.rows, TensorRows):
            indices = torch.from_numpy(self.order.take(first, count))
            return map(self.placed, map(self.rows.take, indices))
        if self.order.is_full:
            return [self.rows] * count
        indices = torch.from_numpy(self.order.take(first, count))
        return map(self.rows.take, indices.to(self._like.device))
