"""A private run's three phases: reading at home, the noised sums, and the models at home."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self, cast

from torch import nn

from elmix.config.components import options_of
from elmix.config.schema import Config
from elmix.config.tables import TableOptions
from elmix.core.text import counted, listing, quoted
from elmix.data.federation import DataContext, Federation
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.errors import InputError, Refused
from elmix.federation.masked import make_sums
from elmix.federation.sums import Sums
from elmix.private.home import Personal
from elmix.report.conclusion import with_verdict
from elmix.report.guarantee import overspending
from elmix.runs.model_files import COMMON, Header
from elmix.runs.records import Privacy, Summary
from elmix.tables.agreed.checking import describe_unused
from elmix.tables.agreed.plan import encoder_from_schema
from elmix.tables.agreed.schema import Schema
from elmix.tables.read.in_memory import GivenTables
from elmix.tables.schema.rules import Rules
from elmix.tables.setup import Setup
from elmix.tables.sites import DEFAULT_SITE_COLUMN, open_sites
from elmix.tasks.task import Task
from elmix.training.private.common import PrivateSums
from elmix.training.private.home import fit_own_models
from elmix.training.private.hosting import find_hosting
from elmix.training.private.ledger import Ledgers, usual_ledger
from elmix.training.private.rows import OwnRows, encode_site, outline_of
from elmix.training.rounds import Fitted

OWN_LEDGER = "ledger.jsonl"


class PrivateRun:
    def __init__(self, config: Config, group: Group, tables: GivenTables) -> None:
        """Collective. All that is sent without noise is sent here, before any file is opened."""
        self.config, self._group = config, group
        self._options = options = cast(TableOptions, options_of("data", config.data))
        assert options.schema is not None
        self._schema = schema = Schema.load(options.schema)
        self._encoder = encoder_from_schema(schema, options)
        dedicated = config.dedicated_principal and group.size > 1
        self._hosting = find_hosting(options, tables, group, dedicated)
        self._has_sites = not (dedicated and group.is_principal)
        self._sums = make_sums(config.privacy, group, self._has_sites)
        self._ledgers = self._find_ledgers()
        self._private = PrivateSums(config, self._sums, self._ledgers, schema.fingerprint)
        self.by_rank = self._hosting.by_rank or []  # the sites' names
        self._sites: list[OwnRows] = []
        self._notes: list[str] = []
        self._skipped: list[str] = []
        self._maps: dict[str, dict[str, Any]] = {}

    def learn(self, after_sum: Callable[[int], None] = lambda done: None) -> Self:
        """Collective, after `read`."""
        outline = outline_of(self._encoder, len(self._encoder.site_names))
        rows = [site.where(~site.is_test) for site in self._sites]
        self._common = self._private.learn(outline, self.by_rank, rows, after_sum)
        return self

    def at_home(self) -> Fitted:
        """Not collective."""
        names, encoding = self._encoder.site_names, self._encoder.to_json()
        sites = [site for site in self._sites if len(site.rows.x)]
        header = self.common_header()
        task = header.task
        own = [site.name for site in sites]
        skipped = self._skipped + [site.name for site in self._sites if site.name not in own]
        models: dict[str, nn.Module] = {}
        summary = replace(self._blank_summary(task), skipped=skipped)
        if sites:
            layout, notes = Layout((len(own),)), self._notes
            home = Federation(own, layout, [], task, encoding=encoding, own_notes=notes)
            models, summary = fit_own_models(self.config, home, sites, self._common, summary)
            summary = with_verdict(summary, self.config)
        elif self._has_sites:
            raise InputError(f"data.target: no row of {listing(skipped)} has a value to learn from")
        headers = {
            name: replace(
                header, site=name, position=names.index(name), site_map=self._maps.get(name)
            )
            for name in own
        }
        return Fitted(models, headers, summary, self.common_state())

    def common_state(self) -> dict[str, Any]:
        model = Personal(self._common.outline)
        model.common.load_state_dict(self._common.state_dict())
        return model.state_dict()

    def common_header(self) -> Header:
        """From the schema, the settings and the sites' names alone."""
        encoder, outline = self._encoder, self._common.outline
        scales = tuple(encoder.target.scales) or None
        task = Task(encoder.target.kind, (encoder.width,), outline.outputs, scales)
        spec = {"_target_": f"{Personal.__module__}.Personal", "outline": asdict(outline)}
        return Header(COMMON, -1, task, spec, encoder.to_json())

    def _find_ledgers(self) -> Ledgers:
        privacy, run_dir, files = self.config.privacy, self.config.run_dir, self._hosting.files
        paths = [Path(privacy.ledger)] if privacy.ledger else list(map(usual_ledger, files))
        self._counts_others = bool(paths)
        if not paths and privacy.budget and self._has_sites:
            raise Refused("privacy.budget: a table in memory has no ledger, so set privacy.ledger")
        if not paths and run_dir:  # resuming needs one
            paths = [Path(run_dir, OWN_LEDGER)]
        return Ledgers(paths, privacy.budget, self._group.rank)

    def read(self) -> Self:
        """Not collective."""
        options, seed, found = self._options, self.config.seed, []
        if self._has_sites:
            context = DataContext(Sums(Group()), seed, 1, tables=self._hosting.tables)
            rules = Rules(options.rules_version, auto=True, totals_only=True)
            opened = open_sites(Setup(options, rules, None, context))
            self.by_rank, found = self.by_rank or opened.by_rank, opened.here
            self._maps, self._skipped = opened.maps, opened.skipped
            self._notes = describe_unused(opened.tables, self._schema, options)
            if opened.names != (own := self.by_rank[self._group.rank]):
                raise InputError(
                    "data.path: with privacy.epsilon on several ranks, each site is named after"
                    f" its file, and needs rows. The files stand for {listing(own)}, but hold"
                    f" {listing(opened.names)}: rename them, or leave out --site"
                )
        self._encoder = encoder = replace(
            self._encoder,
            site_column=options.site or DEFAULT_SITE_COLUMN,
            site_names=[name for names in self.by_rank for name in names],
        )
        self._group.sent.note("sites", self.by_rank)
        for site in found:
            own_rows = encode_site(site.name, site.table, site.rows, encoder, options, seed)
            self._sites.append(own_rows)
            if lost := len(site.rows) - len(own_rows.is_test):
                self._notes.append(
                    f"site {quoted(site.name)}: {counted(lost, 'row')} with no target"
                )
        for table in dict.fromkeys(site.table for site in found):
            self._notes += [remark.text for remark in table.remarks.values()]
        return self

    def _blank_summary(self, task: Task) -> Summary:
        sums, several = self._sums, self._group.size > 1
        guarantee = self._ledgers.guarantee(self._private.entry)
        guarantee = guarantee if self._counts_others else replace(guarantee, ledgers=[])
        return Summary(
            *("none", 0, "rounds", None, task.metric, None, None, {}, None),
            warnings=overspending(guarantee),
            privacy=Privacy(several, list(sums.fingerprints), guarantee),
            all_sites=len(self._encoder.site_names) if several else None,
        )
