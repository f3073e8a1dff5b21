"""A site's own model, on top of the common one. It never leaves the site, so it needs no noise."""

import torch
from torch import Tensor, nn

from elmix.private.common import Common
from elmix.private.outline import Outline, SiteRows


class Personal(nn.Module):
    """Holds the common model and the site's own. Only `common` is covered by the guarantee."""

    site: Tensor

    def __init__(self, outline: Outline) -> None:
        super().__init__()
        self.common = Common(outline)
        self.register_buffer("site", torch.zeros((), dtype=torch.long))

    def forward(self, x: Tensor) -> Tensor:
        """(rows, inputs) to encoded targets, or to logits."""
        return self.common(x, int(self.site))


def fit_at_home(outline: Outline, common: Common | None, rows: SiteRows, seed: int) -> Personal:
    """Not collective. Without `common`, it is the model that the site would have had alone."""
    model = Personal(outline)
    if common is not None:
        model.common.load_state_dict(common.state_dict())
    model.site.fill_(rows.site)
    return model
