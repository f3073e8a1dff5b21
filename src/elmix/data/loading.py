"""What loaders, streams and rows of different lengths mean for a run's sites."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from torch.utils.data import SubsetRandomSampler, WeightedRandomSampler

from elmix.core.fingerprint import fingerprint
from elmix.core.messages import message
from elmix.core.randomness import seeded_aside
from elmix.core.text import listing
from elmix.data.datasets import DatasetRows, first_items, padded, read_all
from elmix.data.federation import HeldoutRows, Site
from elmix.data.heldout import join_heldout
from elmix.data.padding import Shapes, shapes_of, tensors_of, widest
from elmix.data.torch_loaders import own_sampler
from elmix.distributed.group import Group
from elmix.errors import InputError, at_site
from elmix.tasks.rows import Rows

log = logging.getLogger(__name__)

COMPARED_ROWS = 64  # of two passes over a stream


@message
class HeldoutShapes:
    """The shape of the site's longest held-out row, with a source of the user's own."""

    shapes: list[tuple[int, ...]]  # that hold its longest split-off row; none without such rows


def same_length(sites: list[Site], group: Group, pad_value: float) -> list[Site]:
    """Collective: pad all sites' held-out rows alike, since they are evaluated together."""
    own = widest(shapes_of(site.heldout) for site in sites if site.heldout)
    shapes = widest(part.shapes for part in group.all_gather(HeldoutShapes(own)) if part.shapes)

    def widened(site: Site) -> Site:
        if not site.heldout:
            return site
        with at_site(site.name):
            return replace(site, heldout=padded([site.heldout], shapes, site.train, pad_value)[0])

    _note_padding([shapes_of(site.heldout) for site in sites if site.heldout], shapes)
    return [widened(site) for site in sites]


def own_heldout(parts: Sequence[tuple[int, Rows]], pad_value: float) -> HeldoutRows | None:
    """The principal's own rows from (site index, rows) pairs, padded alike."""
    read = [read_all(rows, pad_value) for _, rows in parts]
    shapes = widest(map(shapes_of, read))
    _note_padding([shapes_of(rows) for rows in read], shapes)
    return join_heldout(
        [
            (site, padded([rows], shapes, like, pad_value)[0])
            for (site, like), rows in zip(parts, read, strict=True)
        ]
    )


def _note_padding(found: list[Shapes], shapes: Shapes) -> None:
    if any(own != shapes for own in found):
        log.info(
            "the sites' held-out rows are padded to the shapes %s, as their batches are padded or"
            " else with data.pad_value",
            shapes,
        )


def training_rows(rows: Rows) -> Rows:
    """Count a stream's unread rows, and make sure that it can leave out those split off."""
    if not (isinstance(rows, DatasetRows) and rows.stream):
        return rows
    if len(rows.indices) < len(rows.dataset) and not _repeats(rows):
        raise InputError(
            "data: the stream gives other rows, or another order, on each pass, so rows that were"
            ' split off it could return in training. Return "test" and "heldout" parts (or set'
            " data.test_share and data.heldout_share to 0), or raise data.stream_rows until the"
            " whole stream is held in memory"
        )
    return replace(rows, unread=max((rows.stream.length or 0) - len(rows.dataset), 0))


def _repeats(rows: DatasetRows) -> bool:
    def digest(items: list[object]) -> str:
        with seeded_aside(0):
            return fingerprint(*tensors_of(rows.collated(items)))

    assert rows.stream is not None
    first = rows.dataset[:COMPARED_ROWS]
    again = first_items(rows.stream, len(first), seed=1)
    return len(again) == len(first) and digest(again) == digest(first)


def read_part(rows: Rows) -> Rows:
    """The rows, or of a stream those that are in memory."""
    return replace(rows, unread=0) if isinstance(rows, DatasetRows) else rows


def whole(rows: Rows) -> Rows:
    """Rows to be scored on. A stream may be endless, so only its first rows are used."""
    if isinstance(rows, DatasetRows) and rows.stream:
        log.warning(
            "%s: only the first %d rows of the stream are used; data.stream_rows sets how many",
            *(rows.what, len(rows)),
        )
    return rows


def require_plain(rows: Rows) -> None:
    if isinstance(rows, DatasetRows) and (
        rows.stream or (rows.loader is not None and own_sampler(rows.loader) is not None)
    ):
        raise InputError(
            "folds: cross-fitting holds all rows in memory and draws its own batches, so it cannot"
            " follow a sampler or a long stream. Give a Dataset, or set folds=0"
        )


def describe_loading(sites: Sequence[Site]) -> None:
    """Each rank logs its own sites, as no other rank has opened their data."""
    names = defaultdict(list)
    for site in sites:
        for note in _notes(site.train) if isinstance(site.train, DatasetRows) else ():
            names[note].append(site.name)
    for (level, text), where in names.items():
        log.log(level, "at %s: %s", listing(where), text)


def _notes(rows: DatasetRows) -> Iterator[tuple[int, str]]:
    if rows.batch_size:
        yield (
            logging.INFO,
            f"the DataLoader's batch size of {rows.batch_size} replaces agent.batch_size",
        )
    if rows.was_stream:
        yield logging.INFO, "the stream ends within data.stream_rows, so one pass is kept in memory"
    if rows.stream:
        yield (
            logging.WARNING,
            "resuming is not exact: the stream would start again from its beginning",
        )
        if rows.stream.length is None:
            yield (
                logging.WARNING,
                f"the stream has no __len__, so it counts as {len(rows)} training rows",
            )
    if rows.loader is None:
        return
    if rows.loader.persistent_workers:
        yield logging.WARNING, "resuming is not exact if the persistent workers draw random numbers"
    if (sampler := own_sampler(rows.loader)) is not None:
        name = type(sampler).__name__
        yield logging.INFO, f"the DataLoader's {name} chooses the rows"
        is_known = type(sampler) in (SubsetRandomSampler, WeightedRandomSampler, list, range)
        if not is_known or getattr(sampler, "generator", None) is not None:
            yield (
                logging.WARNING,
                f"resuming is not exact if the {name} has a random generator of its own",
            )
