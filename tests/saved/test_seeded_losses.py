import json

import pytest
from support.seeded import CASES, PINNED, losses


@pytest.mark.parametrize("case", CASES)
def test_seeded_losses_stay_as_they_were_pinned(case):
    assert losses(case) == pytest.approx(json.loads(PINNED.read_text())[case], rel=1e-4)
