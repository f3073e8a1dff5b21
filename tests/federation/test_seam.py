"""Statistics reach the wire through federation/ alone. The search reads the source's syntax."""

import ast
import re
from pathlib import Path

import pytest

import elmix
from elmix.distributed.group import Group
from elmix.private.learning import PLAN

SOURCE = Path(elmix.__file__).parent
COLLECTIVES = {
    *("scatter", "scatter_from", "broadcast", "broadcast_into", "route", "all_to_all"),
    *("gather", "all_gather", "all_gather_into", "add_up"),
}
# These only pass rank 0's decisions on, so they carry nothing of another rank's sites.
FROM_RANK_0 = {"scatter", "scatter_from", "broadcast"}
# What works on a site's rows, labels, gradients or predictions.
STATISTICS = ("agents", "algorithms", "evaluation", "families", "models", "principals", "tables")


def calls(path):
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    return [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Attribute)]


def collectives(path):
    """Those called on anything named like a group."""
    return {
        call.func.attr
        for call in calls(path)
        if call.func.attr in COLLECTIVES and ast.unparse(call.func.value).lower().endswith("group")
    }


def test_the_search_knows_every_collective():
    methods = {name for name, member in vars(Group).items() if callable(member) and name[0] != "_"}
    assert methods - COLLECTIVES == {"connect", "recording", "replaying"}
    assert collectives(SOURCE / "mixing/round.py") >= {"gather", "scatter_from"}


@pytest.mark.parametrize("package", STATISTICS)
def test_what_computes_statistics_sends_nothing_itself(package):
    found = {
        path.name: collectives(path) - FROM_RANK_0 for path in (SOURCE / package).rglob("*.py")
    }
    assert found and not {name: sent for name, sent in found.items() if sent}


def test_only_sums_adds_over_the_ranks():
    users = {path.parent.name for path in SOURCE.rglob("*.py") if "add_up" in collectives(path)}
    assert users == {"federation"}


def test_the_privacy_page_lists_every_sum_and_no_other():
    named = {
        argument.value
        for path in SOURCE.rglob("*.py")
        for call in calls(path)
        if call.func.attr == "total"
        for argument in call.args[:2]
        if isinstance(argument, ast.Constant)
    } | {what for what, _ in PLAN}
    page = (Path(__file__).parents[2] / "docs" / "privacy.md").read_text("utf-8")
    assert set(re.findall(r"^\| Sum of `([^`]+)` \|", page, re.MULTILINE)) == named
