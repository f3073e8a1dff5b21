"""Small made-up tables, and what `data=table` makes of them."""

import csv
import datetime
import random

import torch

from elmix.config.tables import TableOptions
from elmix.data.federation import DataContext
from elmix.data.tables.source import table
from elmix.distributed.group import Group
from elmix.federation.sums import Sums

SITES = ["007", "NA", "Zürich"]


def made_up_rows(count=90, sites=SITES, seed=0):
    """Each date has a row for every site."""
    draw = random.Random(seed)
    return [
        {
            "site": sites[index % len(sites)],
            "day": datetime.date(2023, 1, 3) + datetime.timedelta(days=5 * (index // len(sites))),
            "température": None if index % 11 == 4 else round(draw.gauss(5, 9), 2),
            "income": draw.randint(500, 25_000),
            "drink": draw.choice(["café", "thé", "still water"]),
            "price": round(draw.gauss(1500, 700), 1),
        }
        for index in range(count)
    ]


def write(path, rows, cell=lambda value: value, encoding="utf-8", header=True, **dialect):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, **{"lineterminator": "\n", **dialect})
        writer.writerows([list(rows[0])] * header)
        writer.writerows([cell(value) for value in row.values()] for row in rows)
    return str(path)


def without(rows, *names):
    return [{name: value for name, value in row.items() if name not in names} for row in rows]


def write_folder(folder, rows, **how):
    for site in {row["site"] for row in rows}:
        own = [row for row in rows if row["site"] == site]
        write(folder / f"{site}.csv", without(own, "site"), **how)
    return str(folder)


def load(path, group=None, seed=0, agents=3, auto=False, totals_only=False, **options):
    options = TableOptions.parse({"path": str(path), "site": "site", "target": "price", **options})
    sums = Sums(group or Group(), totals_only)
    return table(options, DataContext(sums, seed, agents, auto_rules=auto))


def contents(federation):
    """All rows that a rank holds, as plain lists."""
    parts = {f"{s.name} train": s.train for s in federation.sites}
    parts |= {f"{s.name} test": s.test for s in federation.sites}
    if federation.heldout:
        parts["heldout"] = federation.heldout.rows
    return {name: (rows.x.tolist(), rows.y.tolist()) for name, rows in parts.items()}


def features(federation):
    return {feature["name"]: feature for feature in federation.encoding["features"]}


def targets(federation, rows):
    """A regression's targets in their own units, rounded to whole numbers."""
    target = federation.encoding["target"]
    values = rows.y[:, 0].double() * target["scales"][0] + target["centres"][0]
    return torch.round(values).long().tolist()


def said(federation):
    return "\n".join(federation.notes)


def warned(federation):
    return "\n".join(note for note in federation.notes if note.startswith("warning: "))
