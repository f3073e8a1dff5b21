import numpy as np
import pytest
import torch

from elmix.core.serialization import pack, pack_in_pieces, unpack
from elmix.mixing.messages import MixPlan


def test_plain_values_come_back_as_they_were():
    tree = {"tensor": [1, 2.5, None, True, "é\n"], 3: (b"\0", b"", {"dict": float("inf")})}
    assert unpack(pack(tree)) == tree


def test_views_that_share_memory_come_back_whole():
    base = torch.arange(12.0).view(3, 4)
    tree = [base, base.T, base[:, 1], base[0, 0], base[:0], base.bfloat16(), np.eye(2)[::-1]]
    torch.testing.assert_close(unpack(pack(tree))[:-1], tree[:-1], atol=0, rtol=0)
    assert (unpack(pack(tree))[-1] == tree[-1]).all()


def test_pieces_make_the_same_tree_and_hold_one_tensor_each():
    base = torch.arange(3000.0).view(3, -1).requires_grad_()
    views = [base, base.T, base[:1, 1], base[0, 0], base[:0], base[0].expand(2, -1)]
    kinds = [
        base[:, :5].to(kind) for kind in (torch.bool, torch.bfloat16, torch.int8, torch.double)
    ]
    tree = {"views": views, "kinds": kinds, "array": np.eye(3)[::-1], "number": 3}
    pieces = list(pack_in_pieces(tree))
    torch.testing.assert_close(unpack(b"".join(pieces)), unpack(pack(tree)), atol=0, rtol=0)
    assert max(map(len, pieces)) == base.nbytes


def test_objects_are_refused_and_not_pickled():
    with pytest.raises(TypeError, match="range"):
        pack([range(3)])


def test_a_message_comes_back_as_its_own_type():
    plan = MixPlan(torch.eye(2), left_out=[1], resting=[], settled=False, pause=True, review=False)
    (back,) = unpack(pack([plan]))
    assert (type(back), back.left_out, back.pause) == (MixPlan, [1], True)
    assert torch.equal(back.p, plan.p)
