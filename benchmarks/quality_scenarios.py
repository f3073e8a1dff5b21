"""The scenarios of the quality benchmark: each is a set of sites, and perhaps a fault."""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from quality_mnist import MNIST, mnist

from elmix.config.components import Spec, build, choose
from elmix.data.federation import DataContext, Federation, Side, Site
from elmix.data.splitting import join_heldout
from elmix.distributed.group import Group
from elmix.distributed.layout import Layout
from elmix.federation.sums import Sums
from elmix.tasks.rows import TensorRows, concatenate

SMALL_SITES = 16
HEART_COLUMNS = "age sex cp trestbps chol fbs restecg thalach exang oldpeak slope ca thal num"

# Paths are relative to the folder of tables. A table with dates is split by whole dates.
TABLES: dict[str, dict[str, Any]] = {
    "seoul": {
        "path": "seoul/Bias_correction_ucl.csv",
        "site": "station",
        "target": "Next_Tmax",
        "drop": ["Date", "Next_Tmin"],
        "split": "groups",
        "split_by": "Date",
        "side_columns": ["lat", "lon", "DEM", "Slope"],
    },
    **{
        name: {
            "path": f"{name}/{file}",
            "site": "site",
            "target": "target",
            "drop": ["date"],
            "split": "groups",
            "split_by": "date",
            "side": f"{name}/sites.csv",
        }
        for name, file in [("beijing", "daily.csv"), ("flights", "flights.csv")]
    },
    "parkinsons": {
        "path": "parkinsons/parkinsons_updrs.data",
        "site": "subject#",
        "target": "total_UPDRS",
        "drop": ["motor_UPDRS"],
        "side_columns": ["age", "sex"],
    },
    "heart": {"path": "heart/*.data", "columns": HEART_COLUMNS.split(), "target": "num"},
}
DIGITS: dict[str, dict[str, Any]] = {
    "digits even": {"split": "even"},
    "digits rotated": {"split": "rotated", "max_angle": 180},
    "digits Dirichlet": {"split": "dirichlet", "concentration": 0.3},
}
FAULTS = {"wrong labels": {"labels": True}, "reversed": {"updates": "reversed"}}


@dataclass(frozen=True)
class Scenario:
    data: str
    fault: str | None = None

    def __str__(self) -> str:
        return f"{self.data}, {self.fault}" if self.fault else self.data

    def corrupt(self, names: list[str], seed: int) -> dict[str, Any]:
        """The `corrupt` settings, for a seeded quarter of the sites."""
        if self.fault is None:
            return {}
        chosen = np.random.default_rng([seed, 1]).permutation(names)[: len(names) // 4]
        return {"sites": chosen.tolist(), **FAULTS[self.fault]}


SCENARIOS = [
    *(Scenario(data) for data in [*TABLES, *DIGITS]),
    *(
        Scenario(data, "wrong labels")
        for data in ["seoul", "beijing", "flights", "digits even", "digits rotated"]
    ),
    *(Scenario(data, "reversed") for data in ["seoul", "digits even"]),
]
MNIST_SCENARIOS = [Scenario(data) for data in MNIST]


@lru_cache(maxsize=32)
def load(data: str, tables: Path | None, seed: int, small: bool) -> Federation:
    """A small federation has up to 16 sites, with 60 training and 10 held-out rows each."""
    if data in MNIST:
        return mnist(data, seed)
    context = DataContext(Sums(Group()), seed, SMALL_SITES if small else 6)
    federation = build("data", _source(data, tables, small), context=context)
    if data == "heart":
        federation = _sick_or_healthy(federation)
    if not small:
        return federation
    return _shrink(federation, seed, *((300, 20) if data == "heart" else (60, 10)))


def with_heldout_as_training(federation: Federation) -> Federation:
    sites = [
        replace(site, train=concatenate([site.train, _heldout_of(federation, number)]))
        for number, site in enumerate(federation.sites)
    ]
    return replace(federation, sites=sites, heldout=None)


def with_heldout_split_off(federation: Federation) -> Federation:
    """As a data source leaves them: each site knows which held-out rows were its own."""
    sites = [
        replace(site, split_off=_heldout_of(federation, number) or None)
        for number, site in enumerate(federation.sites)
    ]
    return replace(federation, sites=sites)


def with_heldout_at_sites(federation: Federation) -> Federation:
    held = [_heldout_of(federation, number) for number in range(len(federation.sites))]
    sites = [
        replace(site, heldout=rows if len(rows) else None)
        for site, rows in zip(federation.sites, held, strict=True)
    ]
    return replace(federation, sites=sites, heldout=None)


def with_site_as_features(federation: Federation) -> Federation:
    """Every row also holds its site, one-hot, and that site's standardised side information."""
    extra = torch.eye(len(federation.names))
    if federation.side is not None:
        side = federation.side.values.float()
        extra = torch.cat([extra, (side - side.mean(0)) / side.std(0).clamp(min=1e-9)], 1)

    def widen(rows: TensorRows, features: torch.Tensor) -> TensorRows:
        return TensorRows(torch.cat([rows.x.flatten(1), features.expand(len(rows), -1)], 1), rows.y)

    sites = [
        Site(site.name, widen(site.train, features), widen(site.test, features))
        for site, features in zip(federation.sites, extra, strict=True)
    ]
    task = replace(federation.task, input_shape=tuple(sites[0].train.x.shape[1:]))
    return replace(federation, sites=sites, task=task)


def _source(data: str, tables: Path | None, small: bool) -> Spec:
    if data in DIGITS:
        # Of the 112 digits at each of 16 sites, these shares leave 60 to train on and hold out 10.
        shares = {"test_share": 0.375, "heldout_share": 0.09} if small else {}
        return choose("data", "digits", **DIGITS[data], **shares)
    options = dict(TABLES[data])
    options |= {key: str(tables / options[key]) for key in ("path", "side") if key in options}
    return choose("data", "table", **options)


def _heldout_of(federation: Federation, site: int) -> TensorRows:
    return federation.heldout.rows.take((federation.heldout.sites == site).nonzero().flatten())


def _sick_or_healthy(federation: Federation) -> Federation:
    def binary(rows: TensorRows) -> TensorRows:
        return TensorRows(rows.x, (rows.y > 0).long())

    return replace(
        federation,
        sites=[Site(site.name, binary(site.train), binary(site.test)) for site in federation.sites],
        heldout=replace(federation.heldout, rows=binary(federation.heldout.rows)),
        task=replace(federation.task, outputs=2),
    )


def _shrink(federation: Federation, seed: int, train: int, heldout: int) -> Federation:
    generator = np.random.default_rng([seed, 0])

    def some(rows: TensorRows, most: int) -> TensorRows:
        return rows.take(torch.from_numpy(generator.permutation(len(rows))[:most]))

    chosen = sorted(generator.permutation(len(federation.names))[:SMALL_SITES].tolist())
    sites = [federation.sites[number] for number in chosen]
    held = [some(_heldout_of(federation, number), heldout) for number in chosen]
    return replace(
        federation,
        names=[site.name for site in sites],
        layout=Layout.even(len(sites), 1),
        sites=[replace(site, train=some(site.train, train)) for site in sites],
        heldout=join_heldout(list(enumerate(held))),
        side=federation.side and Side(federation.side.columns, federation.side.values[chosen]),
    )
