"""Data from the user's own `_target_`: one Dataset to deal out, or one for each site."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset

from elmix.config.built_in import CustomDataOptions, Shares
from elmix.config.components import Spec, build, build_function, checked, locate
from elmix.core.randomness import seed_everything
from elmix.core.seeds import derive_seed
from elmix.core.text import WARNING, listing
from elmix.data.datasets import (
    READ_AT_ONCE,
    Collation,
    DatasetRows,
    as_rows,
    is_batch,
    is_columns,
    read_all,
    side_matrix,
    subset,
)
from elmix.data.federation import DataContext, Federation, HeldoutRows, Side, Site
from elmix.data.heldout import describe_heldout, send_heldout
from elmix.data.loading import (
    describe_loading,
    own_heldout,
    read_part,
    require_plain,
    same_length,
    training_rows,
    whole,
)
from elmix.data.messages import RowCounts, RowShape, SiteNames
from elmix.data.padding import PaddingCollate
from elmix.data.shares import split_indices
from elmix.distributed.layout import Layout
from elmix.errors import InputError, at_site, did_you_mean
from elmix.families.classes import Classes
from elmix.families.numbers import Numbers
from elmix.families.registry import FAMILIES
from elmix.tasks.rows import Rows, TensorRows, input_tensors, spread_sample
from elmix.tasks.task import Task

PARTS = ("train", "test", "heldout", "side", "collate")


def custom(spec: Spec, context: DataContext) -> Federation:
    """Any part may be a function without arguments, called only on the rank that needs it."""
    group = context.group
    # Keys that the target does not name are ours.
    named = inspect.signature(locate("data", spec)).parameters
    ours = {key: spec[key] for key in CustomDataOptions.model_fields if key in spec}
    options = CustomDataOptions.parse({k: v for k, v in ours.items() if k not in named}, "data")
    theirs = {key: value for key, value in spec.items() if key not in ours or key in named}
    seed_everything(derive_seed(context.seed, "data"), group.compute_device)
    made = build("data", theirs, context=context, seed=context.seed, agents=context.agents)
    if isinstance(made, Federation):
        return _checked(made, context)
    parts = _parts(made, context.is_host)
    collation = _collation(parts.get("collate"), options)
    train: dict[str, Any] = {}
    if context.is_host:
        train = _by_site(parts["train"]) or _deal(parts["train"], context, collation)
    views = group.all_gather(SiteNames(list(train), "heldout" in parts))
    listed = views[-1].names
    if any(views[rank].names != listed for rank in context.hosts):
        raise InputError(f"data: {spec['_target_']} must name the same sites on every rank")
    splits_none = context.folds or "heldout" in parts or views[0].has_heldout
    shares = Shares(
        test_share=0 if "test" in parts else options.test_share,
        heldout_share=0 if splits_none else options.heldout_share,
    )

    sites = []
    for name in context.layout(len(listed)).share_out(listed)[group.rank]:
        with at_site(name):
            if site := _open_site(name, train, parts.get("test"), shares, context.seed, collation):
                if context.folds:
                    require_plain(site.train)
                sites.append(site)
    if not context.folds:  # with which all rows are read into memory
        describe_loading(sites)
    if context.own_models:
        shapes = [_shape([site], options, context) for site in sites]
        pairs = zip(sites, shapes, strict=True)
        sites = [replace(site, sizes=(own.input_shape, own.outputs)) for site, own in pairs]
    else:
        sites = same_length(sites, group, options.pad_value)
    by_rank = group.all_gather(
        {s.name: RowCounts(len(s.train), len(s.test), len(s.heldout or ())) for s in sites}
    )
    names = [name for part in by_rank for name in part]
    if not names:
        raise InputError("data: there are no rows to train on, at any site")
    sizes = [counts for part in by_rank for counts in part.values()]

    layout, total = Layout(tuple(map(len, by_rank))), sum(size.heldout for size in sizes)
    heldout = side = None
    if not context.heldout_at_sites:
        hosted = zip(layout.hosted(group.rank), sites, strict=True)
        heldout = send_heldout([(i, s.heldout) for i, s in hosted if s.heldout], total, context)
        sites = [replace(site, heldout=None) for site in sites]
    if group.is_principal and "heldout" in parts:
        heldout = _heldout(parts["heldout"], listed, names, collation)
    if group.is_principal and "side" in parts:
        side = _side(_called(parts["side"]), listed, names)
    task = _task(sites, options, context)
    notes = [
        f"{spec['_target_']}: {len(names)} sites, {task.kind}, {sum(s.train for s in sizes)}"
        f" training and {sum(s.test for s in sizes)} test rows"
    ]
    if skipped := [name for name in listed if name not in names]:
        notes.append(f"{WARNING}sites with no rows are left out: {listing(skipped, 100)}")
    notes += describe_heldout(total, context, 'a "heldout" part')
    return Federation(names, layout, sites, task, heldout, side, notes=notes, skipped=skipped)


def _checked(federation: Federation, context: DataContext) -> Federation:
    """A source that makes its own `Federation` has to follow the context itself."""
    if any(federation.layout.counts[: context.hosts.start]):
        raise InputError(
            "dedicated_principal: the data's Federation puts sites on rank 0; make its layout with"
            " context.layout(number_of_sites)"
        )
    return federation


def _parts(made: Any, needs_train: bool) -> dict[str, Any]:
    is_parts = isinstance(made, Mapping) and (
        "train" in made or (not needs_train and made.keys() <= set(PARTS))
    )
    if not is_parts:
        return {"train": made}
    for key in made:
        if key not in PARTS:
            raise InputError(
                f'data: "{key}" is not one of {", ".join(PARTS)}{did_you_mean(key, PARTS)}'
            )
    return {key: part for key, part in made.items() if part is not None}


def _collation(collate: Any, options: CustomDataOptions) -> Collation:
    if options.collate is not None:
        collate = build_function("data.collate", checked("data.collate", options.collate))
    if not (collate is None or callable(collate)):
        raise InputError(f'data: "collate" must be a function, not a {type(collate).__name__}')
    has_numbers = options.task is not None and not FAMILIES[options.task].categorical
    collate = collate or PaddingCollate(options.pad_value, has_numbers)
    return Collation(collate, options.pad_value, options.stream_rows)


def _called(part: Any) -> Any:
    return part() if callable(part) and not hasattr(part, "__getitem__") else part


def _by_site(part: Any) -> dict[str, Any] | None:
    """A mapping from site to data, or a list of Datasets, by name. None for a single Dataset."""
    if isinstance(part, Mapping) and not (is_batch(part) or is_columns(part)):
        if not part:
            raise InputError("data: there are no sites")
        return {str(name): data for name, data in part.items()}
    if isinstance(part, list) and part and isinstance(part[0], Dataset | DataLoader):
        return {str(number): data for number, data in enumerate(part)}
    return None


def _deal(data: Any, context: DataContext, collation: Collation) -> dict[str, Rows]:
    rows = as_rows(_called(data), "data", collation)
    if isinstance(rows, DatasetRows) and rows.stream:
        raise InputError(
            f"data: one stream of more than {collation.stream_rows} rows cannot be dealt among the"
            " sites. Return one for each site, or raise data.stream_rows to hold it in memory"
        )
    if len(rows) < context.agents:
        raise InputError(f"agents: {len(rows)} rows cannot be dealt among {context.agents} sites")
    generator = torch.Generator().manual_seed(derive_seed(context.seed, "deal"))
    hands = torch.randperm(len(rows), generator=generator).tensor_split(context.agents)
    return {str(site): subset(rows, hand) for site, hand in enumerate(hands)}


def _open(data: Any, what: str, collation: Collation) -> Rows:
    is_open = isinstance(data, TensorRows | DatasetRows)
    return data if is_open else as_rows(_called(data), what, collation)


def _open_site(
    name: str, train: dict[str, Any], test: Any, shares: Shares, seed: int, collation: Collation
) -> Site | None:
    """None for a site with no rows."""
    seed_everything(derive_seed(seed, "data", name), torch.device("cpu"))
    rows = _open(train[name], "data", collation)
    if not len(rows):
        return None
    indices = split_indices(len(rows), shares, derive_seed(seed, "split", name))
    kept, held, tested = (subset(rows, torch.from_numpy(part).sort().values) for part in indices)
    if (by_site := _by_site(test)) is not None:
        _check_sites(by_site, list(train), "test")
        test = by_site.get(name)
    tested = tested if test is None else whole(_open(test, "data: test", collation))
    heldout = read_all(held, collation.pad_value) if len(held) else None
    return Site(name, training_rows(kept), tested, heldout, split_off=held or None)


def _heldout(
    part: Any, listed: list[str], names: list[str], collation: Collation
) -> HeldoutRows | None:
    """Rows of a site that is `listed` but left out count for every site."""
    part = _called(part)
    by_site = _by_site(part)
    _check_sites(by_site or {}, listed, "heldout")
    index = {name: position for position, name in enumerate(names)}
    pairs = [(index.get(n, -1), data) for n, data in by_site.items()] if by_site else [(-1, part)]
    opened = [(site, whole(_open(data, "data: heldout", collation))) for site, data in pairs]
    return own_heldout([(site, rows) for site, rows in opened if len(rows)], collation.pad_value)


def _side(part: Any, listed: list[str], names: list[str]) -> Side:
    if isinstance(part, Mapping):
        part = {str(name): values for name, values in part.items()}
        for name in names:
            if name not in part:
                raise InputError(f'data: "side" has nothing for site "{name}"')
        part, listed = [part[name] for name in names], names
    values = side_matrix(part, len(listed), 'data: "side"')[[name in names for name in listed]]
    return Side([f"s{column + 1}" for column in range(values.shape[1])], values)


def _check_sites(by_site: dict[str, Any], names: list[str], part: str) -> None:
    for name in by_site.keys() - set(names):
        raise InputError(
            f'data: "{part}" names an unknown site "{name}"{did_you_mean(name, names)}'
        )


def _task(sites: list[Site], options: CustomDataOptions, context: DataContext) -> Task:
    """Collective, so that a rank with no site learns it too."""
    own = [_shape(sites, options, context)] if sites else []
    shapes = [shape for part in context.group.all_gather(own) for shape in part]
    return Task(shapes[0].kind, shapes[0].input_shape, max(shape.outputs for shape in shapes))


def _shape(sites: list[Site], options: CustomDataOptions, context: DataContext) -> RowShape:
    with at_site(sites[0].name):
        first = spread_sample(sites[0].train, 1)
    kind = options.task or (Numbers if first.y.is_floating_point() else Classes).kind
    outputs = prod(first.y.shape[1:])
    if FAMILIES[kind].categorical:
        outputs = options.classes or max(_classes(site, context.ignore_index) for site in sites)
    return RowShape(kind, tuple(input_tensors(first.x)[0].shape[1:]), outputs)


def _classes(site: Site, ignored: int | None) -> int:
    if site.sizes is not None:
        return site.sizes[1]
    with at_site(site.name):
        labels = {
            int(label)
            for rows in (read_part(site.train), site.test, site.heldout)
            if rows
            for part in torch.arange(len(rows)).split(READ_AT_ONCE)
            for label in rows.take(part).y.unique().tolist()
        }
    return max(labels - {ignored} | {1}) + 1
