"""The models of a finished run, which `elmix.fit` and `elmix.load` return."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from operator import itemgetter
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from elmix.config.components import takes_site
from elmix.core.default_device import cpu_by_default
from elmix.core.text import counted, listing, quoted
from elmix.core.threads import threads_for
from elmix.errors import InputError, did_you_mean
from elmix.evaluation.fresh_rows import score_by_site
from elmix.models.building import build_model
from elmix.predict.array_rows import decode_arrays, read_arrays
from elmix.predict.decisions import require_share, with_threshold
from elmix.predict.far_values import warn_of_far_values
from elmix.predict.intervals import require_intervals, with_intervals
from elmix.predict.labelled import rows_to_score, shared_keys
from elmix.predict.new_site import NewSites
from elmix.predict.safe_load import require_safe
from elmix.predict.stored import ModelFile, StoredModel, in_memory, whole_state
from elmix.predict.survival import named_times, with_survival
from elmix.runs.model_files import COMMON, MODELS, Header, find_models
from elmix.runs.records import SiteSummary, Summary
from elmix.runs.summary import SUMMARY, read_summary
from elmix.tables.agreed.document import Entries
from elmix.tables.agreed.site_map import SiteMap
from elmix.tables.encoding import RowEncoder
from elmix.tables.read.names import SiteFinder
from elmix.tables.read.table import Table
from elmix.tasks.rows import Inputs, input_tensors, map_inputs
from elmix.tasks.work import layer_work

log = logging.getLogger(__name__)

# A trained site's name, or the side information of a new site, which is empty if there is none.
Place = str | tuple[float, ...]
Map = str | PathLike[str] | Literal[False] | None


@cpu_by_default()
def load(
    run_dir: str | PathLike[str], *, model: nn.Module | None = None, trust: bool = False
) -> "TrainedRun":
    """Open a run folder, or one file from its `models/`. Nothing is unpickled.

    Args:
        run_dir: The folder, wherever it has been moved to.
        model: A module to copy and fill with each site's weights, instead of building the one
            that the run names.
        trust: Build the model that the run names, whatever code that calls. Not needed for a
            built-in model, or for an installed `nn.Module` class with plain options.
    """
    if model is not None and not isinstance(model, nn.Module):
        raise InputError(f"model must be an nn.Module instance, not {model!r}")
    folder, files, header = find_models(Path(run_dir).expanduser())
    if model is None and not trust:
        require_safe(header.model, folder)
        if takes_site(header.model):  # the name is one more option
            for site in files:
                require_safe(header.model | {"site": site}, folder)
    return TrainedRun({site: ModelFile(path) for site, path in files.items()}, folder, model)


def _build(header: Header) -> nn.Module:
    with torch.random.fork_rng(devices=[]):  # the caller's random stream stays where it was
        return build_model(header.model, header.task, header.site)


class TrainedRun:
    """One model for each site, and any common model, which serves a site that never trained."""

    def __init__(
        self,
        models: Mapping[str, StoredModel],
        summary: Summary | Path | None,
        model: nn.Module | None = None,
    ) -> None:
        """`summary` may be the folder that has it. `model` stands in for the one that is named."""
        header = next(iter(models.values())).header
        self._stored, self._summary, self._header, self._given = models, summary, header, model
        self._models = {site: each for site, each in models.items() if site != COMMON}
        self._task = header.task
        own = {site: its for site, each in models.items() if (its := each.header.own_categories)}
        encoding = header.encoding
        self._encoder = None if encoding is None else RowEncoder.from_json(encoding, own)
        self._finder = SiteFinder(self.sites)
        self._trained = set(self._encoder.site_names if self._encoder else self._models)

    @property
    def sites(self) -> list[str]:
        """The names of the sites that trained."""
        return list(self._models)

    @property
    def summary(self) -> Summary | None:
        """The scores, warnings and verdict, as in summary.json. None if that file is not there."""
        return read_summary(self._summary) if isinstance(self._summary, Path) else self._summary

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a copy holds the weights and the summary, and so outlives the folder."""
        return TrainedRun, (in_memory(self._stored, self._common), self.summary, self._given)

    def __repr__(self) -> str:
        return f"<TrainedRun of {listing(self.sites, 6) or 'the common model'}>"

    def _repr_html_(self) -> str | None:
        from elmix.report.notebook import results_html  # predicting has no need of the report

        return results_html(summary) if (summary := self.summary) else None

    @cpu_by_default()
    def model(self, site: str | None = None, side: Mapping[str, Any] | None = None) -> nn.Module:
        """A site's model, or with `side` a new site's: a fresh module on the CPU, in eval mode."""
        place = self._place(site, side)
        return self._fill(self._make(place), place)

    @cpu_by_default()
    @threads_for()
    def predict(
        self,
        rows: Any,
        site: str | None = None,
        side: Mapping[str, Any] | Literal["rows"] | None = None,
        keep: Sequence[str] = (),
        map: Map = None,
        *,
        threshold: float | None = None,
        interval: float | None = None,
        at: float | Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """One row for each of `rows`, with "prediction" and, for classes, "probability_LABEL".

        Args:
            rows: For a run on tables, raw rows: a file, a DataFrame, a list of dicts or a dict of
                columns. For any other run, the model's inputs as an array or a .npy file.
            site: The site whose model predicts all rows. Without it, each row's own site does.
            side: A new site's side information by column, such as {"lat": 37.5, "lon": 127.0}.
                With "rows", each row of a site that never trained gives its own. With {},
                a new site gets the common model, or if there is none the mean of the sites' models.
            keep: Columns of `rows` to copy in front of the predictions, such as an identifier.
                They stay as they were given: text from a text file, and otherwise their own type.
            map: After a fit with a schema, a file with the rows' own names and codes for it, or
                False if they have the schema's. By default, the map that the site trained with.
            threshold: With two classes, the probability of the second from which it is predicted.
            interval: For numbers, add "lower" and "upper", which hold this share of fresh rows.
            at: For a time to an event, which has "risk" and "median" instead, add the chance of
                no event up to each of these times, as in "survival_365".
        """
        require_share(threshold, "threshold", 0.2)
        require_share(interval, "interval", 0.9)
        times = named_times(at, self._task.timeline)
        if interval is not None:
            require_intervals(self._header)
        if self._encoder is None:
            if keep:
                raise InputError(
                    "keep: this run was not trained on tables, so rows have no columns"
                )
            task = self._header_of(place := self._place(site, side)).task
            inputs = read_arrays(rows, task)
            everywhere = [place] * len(input_tensors(inputs)[0])
            table = decode_arrays(self._outputs(inputs, everywhere), task)
            return table if threshold is None else with_threshold(table, threshold, np.arange(2))
        source = self._reader(self._encoder, site, side, map).open(rows)
        kept = _kept_columns(source, keep)
        frame = self._encoder.read(source)
        places = self._places_of_rows(self._encoder, frame, site, side)
        placed, encoded, outputs = self._predict_placed(self._encoder, frame, places)
        table = self._encoder.decode(outputs)
        if self._task.timeline:
            table = with_survival(table, outputs, self._task.timeline, times)
        if threshold is not None:
            table = with_threshold(table, threshold, np.array(self._encoder.labels))
        if interval is not None:
            rows_at = _rows_by_place([places[row] for row in placed]).items()
            own = [(self._header_of(to), its) for to, its in rows_at if isinstance(to, str)]
            table = with_intervals(table, interval, encoded.numpy(), outputs.numpy(), own)
        if len(placed) < len(frame):
            table = _with_empty_rows(table, placed, len(frame))
        for position, (name, cells) in enumerate(kept.items()):
            while name in table.columns:
                name = f"input_{name}"
            table.insert(position, name, cells)
        if isinstance(rows, pd.DataFrame) and len(rows) == len(table):
            table.index = rows.index
        return table

    @cpu_by_default()
    @threads_for()
    def evaluate(
        self,
        rows: Any,
        site: str | None = None,
        side: Mapping[str, Any] | Literal["rows"] | None = None,
        map: Map = None,
    ) -> pd.DataFrame:
        """The scores on rows that have the target, which are predicted as by `predict`.

        Each line has a "site" ("" for all rows), its number of "rows", the "score", the target or
        class that it is "of", its "value", and the "low" and "high" ends of a 95% interval. Those
        three are NaN where there are too few rows. The intervals allow for rows that share the
        run's group or date, and `attrs["grouped_by"]` names the columns that they used.
        """
        if (encoder := self._encoder) is None:
            raise InputError(
                "this run was not trained on tables, so it cannot read targets from rows: score"
                " what `predict` gives instead"
            )
        source, target = self._reader(encoder, site, side, map).open(rows), encoder.target
        usable = rows_to_score(source, target)
        if weighting := encoder.weighting:
            usable = weighting.counting(source, usable, "weight")
        frame = encoder.read(source).iloc[usable]
        places = self._places_of_rows(encoder, frame, site, side)
        placed, _, outputs = self._predict_placed(encoder, frame, places)
        if unplaced := len(frame) - len(placed):
            log.warning("the scores leave out %s with no site", counted(unplaced, "row"))
        if broken := int((~outputs.isfinite()).any(1).sum()):
            log.warning("%s not finite", counted(broken, "prediction is", "predictions are"))
        named = encoder.sites(frame) or [""] * len(frame)
        new = str(site or "new site")
        of_model = [place if isinstance(place, str) else new for place in places]
        sites = [named[row] or of_model[row] for row in placed]
        targets = self._task.targets(torch.from_numpy(target.encode(source, usable[placed])))
        names = target.classes or target.names
        keys = {n: key[usable[placed]] for n, key in shared_keys(source, encoder.split).items()}
        weighting = weighting if weighting and source.find(weighting.column) else None
        weights = weighting.of(source, usable[placed]) if weighting else None
        scores = score_by_site(self._task.family, outputs, targets, sites, names, keys, weights)
        scores.attrs["weighted_by"] = weighting and weighting.column
        return scores

    @cpu_by_default()
    def export(
        self,
        out: str | PathLike[str],
        site: str | None = None,
        map: Map = None,
        *,
        rows: Any = None,
        at: float | Sequence[float] | None = None,
    ) -> None:
        """Write a site's model, or else the common one, as an ONNX file that takes raw columns.

        Args:
            out: The file, whose name ends in .onnx.
            site: Whose model to write.
            map: How the inputs are named and coded, as for `predict`.
            rows: The site's table, to name its own categories if the run has only their hashes.
            at: For a time to an event, the times whose chances of survival are outputs too.
        """
        from elmix.export.onnx_file import write_onnx

        if self._encoder is None:
            raise InputError(
                "this run was not trained on tables, so it has no raw columns: in Python, give"
                " elmix.load(RUN_DIR).model(site) to torch.onnx.export"
            )
        times = named_times(at, self._task.timeline)
        is_common = site is None and len(self._trained) > 1 and self._common is not None
        place = () if is_common else self._place(site, None)
        site = place if isinstance(place, str) else None
        encoder = self._reader(self._encoder, site, None if site else {}, map)
        model = self._fill(self._make(place), place)
        write_onnx(Path(out).expanduser(), model, self._task, encoder, site, rows, times)

    def _reader(self, encoder: RowEncoder, site: str | None, side: Any, given: Map) -> RowEncoder:
        """The encoder, with the map that raw rows are read by."""
        if given and encoder.schema is None:
            raise InputError("map: this run had no schema, so give rows as it was trained on them")
        if given is not None:
            return replace(encoder, site_map=SiteMap.load(given or None))
        sites = [] if isinstance(side, Mapping) else self.sites
        if site is not None:
            sites = (
                [sites[index]] if sites and (index := self._finder.index(str(site))) >= 0 else []
            )
        maps = [self._models[name].header.site_map for name in sites]
        if any(each != maps[0] or each == {} for each in maps):
            raise InputError(
                "the sites have maps of their own for the schema, so say how these rows are"
                " written: with --site or --map, or with --no-map if they have the schema's names"
                " and codes (in Python, site=, map= or map=False)"
            )
        own = Entries(maps[0] if maps and maps[0] else {}, "the model")
        return replace(encoder, site_map=SiteMap.parse(own))

    def _predict_placed(
        self, encoder: RowEncoder, frame: pd.DataFrame, places: Sequence[Place | None]
    ) -> tuple[list[int], Tensor, Tensor]:
        """The rows that have a place, and their inputs and outputs."""
        placed = [row for row, place in enumerate(places) if place is not None]
        inputs = encoder.encode(frame, places)[placed]
        outputs = self._outputs(inputs, [place for place in places if place is not None])
        features = frame[[feature.name for feature in encoder.features]].iloc[placed]
        ticks = [feature.name for feature in encoder.features if len(feature.categories) == 1]
        _warn_of_gaps(features.drop(columns=ticks))  # where a blank means no
        warn_of_far_values(features, encoder.features, self._task.blueprint)
        return placed, inputs, outputs

    def _places_of_rows(
        self, encoder: RowEncoder, frame: pd.DataFrame, site: str | None, side: Any
    ) -> Sequence[Place | None]:
        if frame.empty:
            return []
        from_rows = isinstance(side, str) and side == "rows" and site is None
        names = encoder.sites(frame) if from_rows or (site is None and side is None) else None
        if not from_rows:
            if not names or not any(names):
                return [self._place(site, side)] * len(frame)
            found = {name: self._find(name) for name in dict.fromkeys(names) if name}
            return [found.get(name) for name in names]
        known = {name: self._find(name) for name in self._trained.intersection(names or [])}
        places = {row: known[name] for row, name in enumerate(names or []) if name in known}
        if new := [row for row in range(len(frame)) if row not in places]:
            try:
                places.update(zip(new, self._points(frame.iloc[new]), strict=True))
            except InputError as error:
                raise InputError(f"among the rows of new sites, {error}") from None
        return [places[row] for row in range(len(frame))]

    def _points(self, side: Any) -> list[tuple[float, ...]]:
        """The places of new sites, from rows or from one site's values by column."""
        if isinstance(side, Mapping) and not side:
            return [()]
        if self._lack and self._common is not None:
            log.warning("no side information is used, because %s", self._lack)
            return [()] * (len(side) if isinstance(side, pd.DataFrame) else 1)
        new_sites = self._new_sites
        if not new_sites.columns:
            if isinstance(side, pd.DataFrame):
                return [()] * len(side)
            raise InputError(
                "this run had no side information, so it cannot place a new site: train with"
                " data.side or data.side_columns. With side={}, or --side-from-rows, a new site"
                " gets the common model, or the mean of the trained sites' models"
            )
        if not isinstance(side, Mapping | pd.DataFrame):
            raise InputError(f"side: give the values of {listing(new_sites.columns, 30)} by name")
        if self._encoder is None:
            return [new_sites.point(side)]
        return [tuple(point) for point in self._encoder.side(side, new_sites.columns).tolist()]

    def _place(self, site: str | None, side: Any) -> Place:
        if site is not None and side is not None:
            raise InputError("give a trained site or a new site's side information, not both")
        if site is not None:
            return self._find(str(site))
        if side is not None:
            points = self._points(side)
            if len(points) != 1:
                raise InputError(f"side: give the values of one site, not of {len(points)}")
            return points[0]
        if len(self._models) > 1:
            raise InputError(
                "no site was named: choose one with --site (in Python, site=). The sites are"
                f" {listing(self.sites, 30)}"
            )
        return self.sites[0] if self._models else ()

    def _find(self, name: str) -> Place:
        if not self._models and name in self._trained.union(self._listed):
            raise InputError(
                f"site {quoted(name)} trained, and its own model stayed on its machine. This is the"
                " principal's copy of the common model, for sites that never trained: to use it"
                " for every row, give --site a new name (in Python, side={})"
            )
        if name in self._trained and name not in self._models:
            raise InputError(
                f"site {quoted(name)} trained, but its model's file is not here: copy it to"
                f" {MODELS}/. There are models for {listing(self.sites, 30)}"
            )
        if (index := self._finder.index(name)) >= 0:
            return self.sites[index]
        hint = did_you_mean(name, self.sites)
        if self._common is not None:
            log.warning("site %s is new, and gets the common model%s", quoted(name), hint)
            return ()
        if self._task.blueprint and not self._task.blueprint.alone:
            # Nearly all of such a model is common to the sites, so their mean is of use anywhere.
            self._require_whole_run()
            log.warning("site %s is new, and gets the typical site's model%s", quoted(name), hint)
            return ()
        raise InputError(
            f"no model for site {quoted(name)}{hint or '.'} The sites"
            f" are {listing(self.sites, 30)}. A new site needs its side information: see --side"
        )

    @cached_property
    def _listed(self) -> dict[str, SiteSummary]:
        return summary.sites if (summary := self.summary) else {}

    @cached_property
    def _common(self) -> dict[str, Any] | None:
        # A site that was absent at the end has no test rows, and the file of an earlier round.
        listed = self._listed if len(self._stored) > 1 else {}
        tested = (
            m for site, m in self._stored.items() if site in listed and listed[site].test_rows
        )
        return next(tested, next(iter(self._stored.values()))).common

    @cached_property
    def _lack(self) -> str | None:
        """Why no model can be made from the sites' own. One of them cannot stand for all."""
        summary = self.summary
        if summary is None or summary.all_sites:
            return f"a new site needs the whole run folder, with its {SUMMARY} of all sites"
        if len(self._models) < min(len(summary.sites), 2):
            return f"a new site needs the whole run folder, with every site's file in {MODELS}/"
        return None

    def _require_whole_run(self) -> None:
        if self._lack:
            raise InputError(self._lack)

    @cached_property
    def _new_sites(self) -> NewSites:
        self._require_whole_run()
        summary = self.summary
        assert summary is not None
        return NewSites(summary, self._models)

    @cached_property
    def _by_site(self) -> bool:
        """Whether each site's model was built for it, perhaps in a size of its own."""
        return self._given is None and takes_site(self._header.model)

    def _header_of(self, place: Place) -> Header:
        return self._models[place].header if isinstance(place, str) else self._header

    def _make(self, place: Place) -> nn.Module:
        if self._given is not None:
            return deepcopy(self._given)
        if self._by_site and not isinstance(place, str):
            raise InputError(
                "each site of this run has a model built for it, so there is none for a new site:"
                " train one with init_from"
            )
        return _build(self._header_of(place))

    def _fill(self, module: nn.Module, place: Place) -> nn.Module:
        if isinstance(place, str):
            state = whole_state(self._models[place])
        elif not place and self._common is not None:
            state = self._common
        else:
            state = self._new_sites.state(place, module)
        try:
            module.load_state_dict(state)
        except RuntimeError as error:
            problem = " ".join(str(error).split())
            raise InputError(f"the saved weights do not fit the model: {problem}") from None
        return module.eval()

    def _outputs(self, inputs: Inputs, places: Sequence[Place]) -> Tensor:
        """(rows, outputs), each row from the model of its place."""
        if not (rows_at := _rows_by_place(places)):
            return torch.empty(0, self._task.outputs)
        module, parts = None, list[Tensor]()
        with ExitStack() as threads:
            for place, rows in rows_at.items():
                module = self._make(place) if module is None or self._by_site else module
                module, own = self._fill(module, place), map_inputs(itemgetter(rows), inputs)
                if not parts:
                    batch = min(len(places) // len(rows_at), self._task.batch_rows)
                    threads.enter_context(threads_for(partial(self._work, module, own, batch)))
                parts.append(self._task.outputs_of(module, own).cpu())
        order = torch.tensor([row for rows in rows_at.values() for row in rows]).argsort()
        return self._task.predictions(torch.cat(parts)[order])

    def _work(self, module: nn.Module, inputs: Inputs, batch: int) -> int:
        few = map_inputs(itemgetter(slice(2)), inputs)
        trial = partial(self._task.outputs_of, module, few)
        return int(batch * layer_work(module, trial, len(input_tensors(few)[0])))


def class_positions(run: TrainedRun, labels: Any) -> list[int]:
    """Each label's place among the probabilities of a run on tables, or −1 if it is no class."""
    encoder = run._encoder
    assert encoder is not None
    table = encoder.open({encoder.target.names[0]: labels})
    return encoder.target.encode(table, table.lines - 1).tolist()


def _rows_by_place(places: Sequence[Place | None]) -> dict[Place, list[int]]:
    rows_at = defaultdict(list)
    for row, place in enumerate(places):
        if place is not None:
            rows_at[place].append(row)
    return rows_at


def _warn_of_gaps(features: pd.DataFrame) -> None:
    gaps = features.isna()
    if rows := int(gaps.any(axis=1).sum()):
        columns = listing(features.columns[gaps.any()])
        log.warning("missing values were filled in %s, in %s", counted(rows, "row"), columns)


def _with_empty_rows(table: pd.DataFrame, placed: list[int], rows: int) -> pd.DataFrame:
    log.warning(
        "%s no site, and so no prediction; the first is row %d. --site chooses one for all",
        counted(rows - len(placed), "row has", "rows have"),
        min(set(range(rows)) - set(placed)) + 1,
    )
    # A gap would turn whole-number labels into floats.
    labels = {name: object for name, kind in table.dtypes.items() if kind.kind == "i"}
    return table.astype(labels).set_axis(placed).reindex(range(rows))


def _kept_columns(table: Table, names: Sequence[str]) -> dict[str, Any]:
    names = [names] if isinstance(names, str) else names
    columns = list(dict.fromkeys(table.require(name, "keep") for name in names))
    cells = table.read_as_written(columns) if columns else []
    return {column.name: own for column, own in zip(columns, cells, strict=True)}
