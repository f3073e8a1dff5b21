"""Data from the user's own `_target_`: one Dataset to deal out, or one for each site."""

import inspect
from collections.abc import Mapping
from math import prod
from typing import Any

import torch

from elmix.config.built_in import CustomDataOptions, Shares
from elmix.config.components import Spec, build, locate
from elmix.core.randomness import seed_everything
from elmix.core.seeds import derive_seed
from elmix.data.datasets import (
    READ_AT_ONCE,
    DatasetRows,
    as_rows,
    is_batch,
    read_all,
    side_matrix,
    subset,
)
from elmix.data.federation import DataContext, Federation, HeldoutRows, Side, Site
from elmix.data.shares import split_indices
from elmix.data.splitting import join_heldout
from elmix.distributed.layout import Layout
from elmix.errors import InputError, at_site, did_you_mean
from elmix.tasks.rows import Rows, TensorRows, input_tensors, spread_sample
from elmix.tasks.task import Task

PARTS = ("train", "test", "heldout", "side")


def custom(spec: Spec, context: DataContext) -> Federation:
    """Any part may be a function without arguments, called only on the rank that needs it."""
    group = context.group
    # Keys that the target does not name are ours.
    named = inspect.signature(locate("data", spec)).parameters
    ours = {key: spec[key] for key in CustomDataOptions.model_fields if key in spec}
    options = CustomDataOptions.parse({k: v for k, v in ours.items() if k not in named}, "data")
    theirs = {key: value for key, value in spec.items() if key not in ours or key in named}
    seed_everything(derive_seed(context.seed, "data"), group.device)
    made = build("data", theirs, context=context, seed=context.seed, agents=context.agents)
    if isinstance(made, Federation):
        return made
    parts = _parts(made)
    shares = Shares(
        test_share=0 if "test" in parts else options.test_share,
        heldout_share=0 if "heldout" in parts else options.heldout_share,
    )
    train = _by_site(parts["train"]) or _deal(parts["train"], context)
    names = list(train)
    if any(other != names for other in group.all_gather(names)):
        raise InputError(f"data: {spec['_target_']} must name the same sites on every rank")
    layout = Layout.even(len(names), group.size)

    sites, split_off = [], []
    for index in layout.hosted(group.rank):
        with at_site(names[index]):
            site, held = _open_site(names[index], train, parts.get("test"), shares, context.seed)
            sites.append(site)
            if len(held):
                split_off.append((index, vars(read_all(held))))
    sent = [(i, TensorRows(**rows)) for part in group.gather(split_off) for i, rows in part]
    heldout, side, notes = None, None, []
    if group.is_principal:
        heldout = _heldout(parts["heldout"], names) if "heldout" in parts else join_heldout(sent)
        side = _side(_called(parts["side"]), names) if "side" in parts else None
    task, counts = _task(sites, options, context)
    notes.append(
        f"{spec['_target_']}: {len(names)} sites, {task.kind}, {counts[0]} training and"
        f" {counts[1]} test rows"
    )
    if sent:
        notes.append(
            f"{sum(len(rows) for _, rows in sent)} held-out rows were split off the sites' data and"
            ' sent to the principal; return a "heldout" part to prevent that'
        )
    return Federation(names, layout, sites, task, heldout, side, notes=notes)


def _parts(made: Any) -> dict[str, Any]:
    if not (isinstance(made, Mapping) and "train" in made):
        return {"train": made}
    for key in made:
        if key not in PARTS:
            raise InputError(
                f'data: "{key}" is not one of {", ".join(PARTS)}{did_you_mean(key, PARTS)}'
            )
    return {key: part for key, part in made.items() if part is not None}


def _called(part: Any) -> Any:
    return part() if callable(part) and not hasattr(part, "__getitem__") else part


def _by_site(part: Any) -> dict[str, Any] | None:
    """A mapping from site to data, or a list of Datasets, by name. None for a single Dataset."""
    if isinstance(part, Mapping) and not is_batch(part):
        if not part:
            raise InputError("data: there are no sites")
        return {str(name): data for name, data in part.items()}
    if isinstance(part, list) and part and isinstance(part[0], torch.utils.data.Dataset):
        return {str(number): data for number, data in enumerate(part)}
    return None


def _deal(data: Any, context: DataContext) -> dict[str, Rows]:
    rows = as_rows(_called(data), "data")
    if len(rows) < context.agents:
        raise InputError(f"agents: {len(rows)} rows cannot be dealt among {context.agents} sites")
    generator = torch.Generator().manual_seed(derive_seed(context.seed, "deal"))
    hands = torch.randperm(len(rows), generator=generator).tensor_split(context.agents)
    return {str(site): subset(rows, hand) for site, hand in enumerate(hands)}


def _open(data: Any, what: str) -> Rows:
    return data if isinstance(data, TensorRows | DatasetRows) else as_rows(_called(data), what)


def _open_site(
    name: str, train: dict[str, Any], test: Any, shares: Shares, seed: int
) -> tuple[Site, Rows]:
    seed_everything(derive_seed(seed, "data", name), torch.device("cpu"))
    rows = _open(train[name], "data")
    if not len(rows):
        raise InputError("data: there are no rows to train on")
    indices = split_indices(len(rows), shares, derive_seed(seed, "split", name))
    kept, held, tested = (subset(rows, torch.from_numpy(part).sort().values) for part in indices)
    if (by_site := _by_site(test)) is not None:
        _check_sites(by_site, list(train), "test")
        test = by_site.get(name)
    return Site(name, kept, tested if test is None else _open(test, "data: test")), held


def _heldout(part: Any, names: list[str]) -> HeldoutRows | None:
    part = _called(part)
    by_site = _by_site(part)
    _check_sites(by_site or {}, names, "heldout")
    pairs = (
        [(names.index(name), data) for name, data in by_site.items()] if by_site else [(-1, part)]
    )
    opened = [(site, _open(data, "data: heldout")) for site, data in pairs]
    return join_heldout([(site, read_all(rows)) for site, rows in opened if len(rows)])


def _side(part: Any, names: list[str]) -> Side:
    if isinstance(part, Mapping):
        part = {str(name): values for name, values in part.items()}
        for name in names:
            if name not in part:
                raise InputError(f'data: "side" has nothing for site "{name}"')
        part = [part[name] for name in names]
    values = side_matrix(part, len(names), 'data: "side"')
    return Side([f"s{column + 1}" for column in range(values.shape[1])], values)


def _check_sites(by_site: dict[str, Any], names: list[str], part: str) -> None:
    for name in by_site.keys() - set(names):
        raise InputError(
            f'data: "{part}" names an unknown site "{name}"{did_you_mean(name, names)}'
        )


def _task(
    sites: list[Site], options: CustomDataOptions, context: DataContext
) -> tuple[Task, list[int]]:
    """Collective: the task, and the numbers of training and test rows."""
    with at_site(sites[0].name):
        first = spread_sample(sites[0].train, 1)
    kind = options.task or ("regression" if first.y.is_floating_point() else "classification")
    outputs = prod(first.y.shape[1:])
    if kind == "classification":
        outputs = options.classes or max(map(_classes, sites))
    counts = [sum(len(site.train) for site in sites), sum(len(site.test) for site in sites)]
    gathered = context.group.all_gather((outputs, counts))
    shape = tuple(input_tensors(first.x)[0].shape[1:])
    task = Task(kind, shape, max(outputs for outputs, _ in gathered))
    return task, [sum(column) for column in zip(*(counts for _, counts in gathered), strict=True)]


def _classes(site: Site) -> int:
    with at_site(site.name):
        tops = [
            int(rows.take(part).y.max())
            for rows in (site.train, site.test)
            if len(rows)
            for part in torch.arange(len(rows)).split(READ_AT_ONCE)
        ]
    return max(1, *tops) + 1
