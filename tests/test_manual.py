import inspect
import re
import tomllib
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest

import elmix
from elmix.predict.trained import TrainedRun

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "benchmarks" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def names_in(thing):
    """The arguments of a function, or the arguments, fields and public members of a class."""
    if inspect.isfunction(thing):
        return set(inspect.signature(thing).parameters) - {"self"}
    if is_dataclass(thing):
        return {field.name for field in fields(thing)}
    if not inspect.isclass(thing):
        return set()
    members = {name: member for name, member in vars(thing).items() if not name.startswith("_")}
    made_by_users = thing is not TrainedRun
    callables = [*members.values(), vars(thing).get("__init__") if made_by_users else None]
    return set(members).union(*map(names_in, callables))


@pytest.mark.parametrize("name", [*elmix.__all__, "TrainedRun"])
def test_the_reference_names_every_public_name_and_argument(name):
    sections = (ROOT / "docs" / "python.md").read_text("utf-8").split("\n## ")[1:]
    (section,) = [text for text in sections if re.search(rf"\b{name}\b", text.split("\n")[0])]
    # The first cell of a table's row introduces a name, and the second explains it.
    cells = re.findall(r"^\| (`[^|]*) \| \S", section, re.MULTILINE)
    thing = TrainedRun if name == "TrainedRun" else getattr(elmix, name)
    assert names_in(thing) - set(re.findall(r"\w+", " ".join(cells))) == set()


def test_the_version_is_the_packages():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert elmix.__version__ == project["version"]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!https:)([^)]+)\)", prose(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
