import subprocess
import sys

import pytest
import torch

# The switches are global, and using the newer ones cannot be undone.
SWITCHES = """
import torch
from elmix.core.accelerator import full_float32
b = torch.backends

def state():
    found = [each.fp32_precision for each in (b.cuda.matmul, b.cudnn.conv, b.mkldnn.matmul)]
    try:
        return [*found, torch.get_float32_matmul_precision()]
    except RuntimeError:
        return found

for allow in (
    "b.cuda.matmul.allow_tf32 = True",
    "torch.set_float32_matmul_precision('medium')",
    "torch.set_float32_matmul_precision('highest'); b.cuda.matmul.fp32_precision = 'tf32'",
    "b.cudnn.rnn.fp32_precision = 'ieee'",
):
    exec(allow)
    before = state()
    with full_float32(convolutions=True):
        assert not {"tf32", "bf16", "high", "medium"} & set(state()), (allow, state())
    assert state() == before, (allow, before, state())
"""


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="one set of switches")
def test_tf32_is_off_inside_and_as_it_was_after_whichever_switch_allowed_it():
    subprocess.run([sys.executable, "-c", SWITCHES], check=True)
