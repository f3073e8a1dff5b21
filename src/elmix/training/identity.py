"""Fingerprints of the data and the model, by which a resumed run knows that they are the same."""

import torch

from elmix.core.fingerprint import fingerprint
from elmix.core.randomness import seed_everything
from elmix.data.datasets import DatasetRows
from elmix.data.federation import Federation
from elmix.distributed.group import Group
from elmix.exchange.alike import describe
from elmix.exchange.flat import FlatModels
from elmix.mixing.messages import Fingerprints
from elmix.tasks.rows import Rows, TensorRows, spread_sample

# A user's Dataset may be far too large to read through.
DATASET_ROWS = 64


def identify(federation: Federation, flat: FlatModels, group: Group) -> dict[str, str]:
    """Collective: what each thing is -> its fingerprint."""
    known: dict[str, str] = {}
    model = flat.template
    if group.is_principal:
        known |= {f'model tensor "{name}"': shape for name, shape in describe(model).items()}
        known["the model's frozen parameters"] = fingerprint(
            *(parameter for parameter in model.parameters() if not parameter.requires_grad)
        )
        known["the sites and their order"] = fingerprint(
            torch.tensor(list(ascii(federation.names).encode()))
        )
    for site, own in zip(federation.sites, flat.models, strict=True):
        if flat.by_site:
            shapes = fingerprint(torch.tensor(list(ascii(describe(own)).encode())))
            known[f'the model\'s tensors at site "{site.name}"'] = shapes
        known[f'the training rows of site "{site.name}"'] = _rows(site.train, trains=True)
        known[f'the test rows of site "{site.name}"'] = _rows(site.test)
        if site.heldout is not None:
            known[f'the held-out rows of site "{site.name}"'] = _rows(site.heldout)
    if (heldout := federation.heldout) is not None:
        known["the held-out rows"] = f"{_rows(heldout.rows)} {fingerprint(heldout.sites)}"
    if federation.side is not None:
        known["the side information"] = fingerprint(federation.side.values)
    parts = group.all_gather(Fingerprints(known))
    return {what: value for part in parts for what, value in part.known.items()}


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
