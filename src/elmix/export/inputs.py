"""`Feature.write` for all columns at once, in operations that torch can export."""

from collections.abc import Sequence
from itertools import accumulate
from math import nan, tau

import torch
from torch import Tensor, nn

from elmix.export.columns import RawColumn
from elmix.tables.agreed.spelling import LARGEST
from elmix.tables.features import CYCLES


class Inputs(nn.Module):
    """(rows, columns) of float64 to the model's inputs. A category comes as its index.

    The constants are tensors, because the exporter rounds Python's floats to float32.
    """

    def __init__(self, columns: Sequence[RawColumn]) -> None:
        super().__init__()
        features, count = [each.feature for each in columns], len(columns)
        most = max(len(each.codes) for each in columns)
        codes = [
            [*each.codes.items(), *[(nan, nan)] * (most - len(each.codes))] for each in columns
        ]
        self._codes = _doubles(codes).view(count, most, 2).permute(1, 2, 0).contiguous()
        limits = _doubles([each.limits for each in columns]).clamp(-LARGEST, LARGEST)
        self._low, self._high = limits.T.contiguous()
        self._whole_days = torch.tensor([each.whole_days for each in columns])
        scaling = _doubles([(f.centre, f.scale, f.linear_up_to) for f in features])
        self._centre, self._scale, self._linear = scaling.T.contiguous()
        cycles = [(n, CYCLES[cycle]) for n, f in enumerate(features) for cycle in f.cycles]
        self._dates = torch.tensor([n for n, _ in cycles], dtype=torch.long)
        self._periods = _doubles([period for _, period in cycles])

        # Each input is one of the values that `forward` lists, or says whether that is its index.
        starts = accumulate((len(f.cycles) for f in features), initial=2 * count)
        inputs: list[tuple[int, float]] = []
        for n, (feature, start) in enumerate(zip(features, starts, strict=False)):
            if feature.kind == "category":
                inputs += [(n, index) for index in range(feature.width)]
                continue
            sines = range(start, start + len(feature.cycles))
            own = [n, *(at + shift for at in sines for shift in (0, len(cycles)))]
            inputs += [(at, -1) for at in own + [count + n] * feature.flag_missing]
        self._source = torch.tensor([at for at, _ in inputs])
        self._index = torch.tensor([index for _, index in inputs], dtype=torch.float32)
        self._is_category = torch.tensor([f.kind == "category" for f in features])

    def forward(self, raw: Tensor) -> Tensor:
        values = raw.where(~self._whole_days, raw.floor())
        for code, meant in self._codes:
            values = meant.where(raw == code, values)
        missing = (values - values).isnan()  # also the infinities
        values = self._centre.where(missing, values.maximum(self._low).minimum(self._high))
        scores = (values - self._centre) / self._scale
        near = scores.maximum(-self._linear).minimum(self._linear)
        scores = near + scores.sign() * ((scores - near).abs() + 1).log()
        parts = [raw.where(self._is_category, scores).float(), missing.float()]
        if len(self._dates):
            turns = values.index_select(1, self._dates) / self._periods
            angle = tau * (turns - turns.floor()).float()
            present = 1 - parts[1].index_select(1, self._dates)
            parts += [angle.sin() * present, angle.cos() * present]
        picked = torch.cat(parts, 1).index_select(1, self._source)
        return picked.where(self._index < 0, (picked == self._index).float())


def _doubles(values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)
