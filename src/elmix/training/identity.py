"""Fingerprints of the data and the model, by which a resumed run knows that they are the same."""

import re
from dataclasses import dataclass

import torch

from elmix.core.fingerprint import fingerprint
from elmix.core.randomness import seed_everything
from elmix.data.datasets import DatasetRows
from elmix.data.federation import Federation
from elmix.exchange.alike import describe
from elmix.exchange.flat import FlatModels
from elmix.federation.sums import Sums
from elmix.mixing.messages import Fingerprints
from elmix.runs.settings import differences
from elmix.tasks.rows import Rows, TensorRows, spread_sample

# A user's Dataset may be far too large to read through.
DATASET_ROWS = 64
_HASH = re.compile(r" ?\b[0-9a-f]{16}\b")


@dataclass(frozen=True)
class Identity:
    """Each dict maps what a thing is to its fingerprint.

    Whoever can guess a site's rows could confirm the guess by their hash. So where only totals may
    leave a site, its fingerprints are in `sites`, and are saved and checked with its model.
    """

    run: dict[str, str]  # which rank 0 saves
    sites: dict[int, dict[str, str]]  # by hosted agent

    @property
    def all(self) -> dict[str, str]:
        return self.run | {what: v for own in self.sites.values() for what, v in own.items()}


def changes_since(before: dict[str, str], now: dict[str, str]) -> list[tuple[str, str, str]]:
    """(what, before, now). A hash that is no longer taken is not missed."""
    return [change for change in differences(before, now) if unhashed(change[1]) != change[2]]


def unhashed(description: str) -> str:
    return _HASH.sub("", description)


def identify(federation: Federation, flat: FlatModels, sums: Sums) -> Identity:
    """Collective."""

    def of_data(description: str) -> str:
        # Another processor draws the same rows with other last bits.
        return unhashed(description) if federation.generated else description

    known: dict[str, str] = {}
    group, model = sums.group, flat.template
    if group.is_principal:
        known |= {f'model tensor "{name}"': shape for name, shape in describe(model).items()}
        known["the model's frozen parameters"] = fingerprint(
            *(parameter for parameter in model.parameters() if not parameter.requires_grad)
        )
        known["the sites and their order"] = fingerprint(
            torch.tensor(list(ascii(federation.names).encode()))
        )
    sites: dict[int, dict[str, str]] = {}
    hosted = federation.layout.hosted(group.rank)
    for agent, site, its_model in zip(hosted, federation.sites, flat.models, strict=True):
        own = sites.setdefault(agent, {}) if sums.totals_only else known
        if flat.by_site:
            shapes = fingerprint(torch.tensor(list(ascii(describe(its_model)).encode())))
            own[f'the model\'s tensors at site "{site.name}"'] = shapes
        own[f'the training rows of site "{site.name}"'] = of_data(_rows(site.train, trains=True))
        own[f'the test rows of site "{site.name}"'] = of_data(_rows(site.test))
        if site.heldout is not None:
            own[f'the held-out rows of site "{site.name}"'] = of_data(_rows(site.heldout))
    if (heldout := federation.heldout) is not None:
        known["the held-out rows"] = of_data(f"{_rows(heldout.rows)} {fingerprint(heldout.sites)}")
    if federation.side is not None:
        known["the side information"] = of_data(fingerprint(federation.side.values))
    if not sums.totals_only:
        parts = group.all_gather(Fingerprints(known))
        known = {what: value for part in parts for what, value in part.known.items()}
    return Identity(known, sites)


def _rows(rows: Rows, trains: bool = False) -> str:
    count = len(rows)
    if not count:
        return "0 rows"
    if isinstance(rows, DatasetRows) and rows.stream and trains:
        return "a stream"  # which may give other rows on each pass
    if not isinstance(rows, TensorRows):
        seed_everything(0, torch.device("cpu"))
        rows = spread_sample(rows, DATASET_ROWS)
    return f"{count} rows {fingerprint(*rows.tensors())}"
