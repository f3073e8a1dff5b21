import base64
import html
import io
import json
import os
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import yaml
from matplotlib.colors import to_hex
from PIL import Image
from support.commands import run
from support.made_up_runs import AWKWARD_NAMES, record_run, summary

from elmix.commands.report import main
from elmix.errors import InputError
from elmix.report.curves import learning_curves
from elmix.report.drawing import ALARM, LARGEST, style, svg
from elmix.report.findings import findings
from elmix.report.outcome import read_outcome
from elmix.report.page import write_report
from elmix.report.places import places
from elmix.runs.summary import write_summary

NAMES = ["north", "007", "south"]
SAVED = Path(__file__).parents[1] / "saved"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, wanted):
        return [attributes for tag, attributes in self.elements if tag == wanted]


def test_the_report_opens_with_what_happened(tmp_path, capsys):
    main([str(record_run(tmp_path, NAMES, 8, warnings=["Try principal=heldout."]))])
    assert capsys.readouterr().out.endswith(f"{tmp_path / 'report.html'}\n")
    opening = Page(tmp_path / "report.html").text.partition("Learning curves")[0]
    for sentence in (
        "3 sites trained for 8 rounds with principal=heldout",
        'RMSE is 1.414 over all rows, from 1.000 at site "north" to 1.732 at site "south"',
        'distrusted 1 site (trust below 0.5): "south"',
        "took 67% of its model from itself",
        "still falling, by 25% since round 6",
        "Try principal=heldout.",
    ):
        assert sentence in opening


def test_a_body_with_weights_of_its_own_is_drawn_and_described(tmp_path):
    record_run(tmp_path, NAMES, 4)
    assert "The layers before it" not in Page(write_report(tmp_path)).text
    heads, bodies = np.eye(3).tolist(), [[0.5, 0.25, 0.25], [0.25, 0.5, 0.25], [0.25, 0.25, 0.5]]
    record_run(tmp_path / "split", NAMES, 4, mixing=heads, body_mixing=bodies)
    text = Page(write_report(tmp_path / "split")).text
    assert "took 100% of its last layer from itself, and 50% of its other layers" in text
    assert "The layers before it" in text


@pytest.mark.parametrize("finish", [True, False])
def test_a_common_model_is_shown_by_its_sites_weights_and_not_by_p(tmp_path, finish):
    write_settings(tmp_path, shared_steps=5)
    weighed = zip(summary(NAMES, 4).sites.items(), (0.415, 0.416, 0.169), strict=True)
    sites = {name: replace(site, gradient_weight=weight) for (name, site), weight in weighed}
    page = Page(write_report(record_run(tmp_path, NAMES, 4, finish=finish, sites=sites)))
    assert "The sites trained one common model" in page.text
    for text in ("Who learns from whom", "mixing matrix", "from itself", "ther sites take"):
        assert text not in page.text
    assert not page.all("image")
    if finish:
        assert "south16.9%33.3%north41.5%33.3%" in "".join(page.text.split())


@pytest.mark.parametrize(("steps", "p"), [(0, np.full((3, 3), 1 / 3)), (5, np.eye(3))])
def test_p_is_shown_where_sites_have_no_common_model(tmp_path, steps, p):
    write_settings(tmp_path, shared_steps=steps)
    text = Page(write_report(record_run(tmp_path, NAMES, 4, mixing=p.tolist()))).text
    assert ("Who learns from whom" in text, "common model" in text) == (True, False)


def write_settings(run_dir, **agent):
    settings = yaml.safe_load((SAVED / "format_3" / "run" / "config.yaml").read_text())
    settings["agent"] |= agent
    (run_dir / "config.yaml").write_text(yaml.safe_dump(settings))


def test_the_charts_show_the_runs_own_numbers(tmp_path):
    p = [[0.0, 1.0, 0.0], [0.0, 0.5, 0.5], [0.0, 0.0, 1.0]]
    page = Page(write_report(record_run(tmp_path, NAMES, 4, mixing=p)))
    assert [item["title"] for item in page.all("li") if "title" in item] == [
        "south",
        "007",
        "north",
    ]
    widths = [bar["style"] for bar in page.all("i") if bar.get("style", "").startswith("width")]
    assert widths == ["width: 100.0%", "width: 81.6%", "width: 57.7%"]
    picture = base64.b64decode(page.all("image")[0]["xlink:href"].partition(",")[2])
    light = np.asarray(Image.open(io.BytesIO(picture)).convert("L"))
    assert light[0, 1] == light[2, 2] < light[1, 1] < light[1, 0] == 255
    outcome = read_outcome(tmp_path)
    dots = places(outcome)[0].collections[0]
    assert dots.get_offsets().tolist() == [[0, 0.5], [0.1, 1.5], [0.2, 2.5]]  # latitude is upwards
    assert [to_hex(edge) == ALARM for edge in dots.get_edgecolors()] == [False, False, True]
    assert "south: 1.732" in page.text  # its tooltip
    curves = learning_curves(outcome, "test")
    assert curves.lines[0].get_xydata() == pytest.approx(np.array([[2, 3**0.5], [4, 1.5**0.5]]))
    assert curves.collections[0].get_segments()[-1].tolist() == [[2, 4.5**0.5], [4, 1.5]]


@pytest.mark.filterwarnings("error")
def test_the_page_is_self_contained_and_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "svg.image_inline", False)  # a user's own setting
    (tmp_path / "config.yaml").write_text("data: </pre><script>alert(1)</script>")
    page = Page(
        write_report(record_run(tmp_path, [*AWKWARD_NAMES, "$x^2$"], 2, warnings=["<script>"]))
    )
    assert not page.all("script") + page.all("img") + page.all("link")
    links = [
        v for _, found in page.elements for k, v in found.items() if k.endswith(("href", "src"))
    ]
    assert [link[:5] for link in links if link[0] != "#"] == ["data:"]
    assert ">$x^2$</text>" in (tmp_path / "report.html").read_text("utf-8")
    assert not matplotlib.rcParams["svg.image_inline"]
    assert '<img src=x onerror="alert(1)">&amp;' in page.text
    assert "<b>height</b>" in page.text


def test_an_unfinished_run_is_shown_as_far_as_it_got(tmp_path):
    record_run(tmp_path, NAMES, 2)
    record_run(tmp_path, NAMES, 5, start=2, finish=False)
    with (tmp_path / "metrics.jsonl").open("a") as file:
        file.write('{"format": 1, "round": 6, "log_li')
    page = Page(write_report(tmp_path))
    assert "has not finished: so far 3 sites trained for 5 rounds" in page.text
    assert 'from 0.750 at site "north" to 2.250 at site "south"' in page.text
    assert page.all("image")


def test_a_run_with_no_scores_side_trust_or_p_says_so(tmp_path):
    bare = summary(["only"], 1, principal="median", mixing=None, test=None)
    site = replace(bare.sites["only"], test=None, trust=None, side=None, rounds_left_out=1)
    write_summary(tmp_path, replace(bare, sites={"only": site}))
    text = Page(write_report(tmp_path)).text
    for phrase in ("No site has a test", "no mixing matrix", "no side information", "left out of"):
        assert phrase in text


def test_the_page_has_every_warning_and_the_terminal_counts_the_rest(tmp_path, capsys):
    warnings = [f"Remark {number}." for number in range(20)]
    text = Page(write_report(record_run(tmp_path, NAMES, 2, warnings=warnings))).text
    assert [text.count(warning) for warning in warnings] == [1] * 20
    assert "Warning: Remark 5.\nThe report has 14 more warnings." in capsys.readouterr().out


def test_a_short_run_has_a_dot_for_every_value(tmp_path):
    outcome = read_outcome(record_run(tmp_path, NAMES, 3))
    training, test = (learning_curves(outcome, key) for key in ("train_loss", "test"))
    assert (len(training.lines[0].get_xdata()), training.lines[0].get_marker()) == (3, "o")
    assert sorted(test.collections[-1].get_offsets()[:, 1]) == pytest.approx(np.sqrt([1.5, 3, 4.5]))


def test_overfitting_is_pointed_out(tmp_path):
    outcome = read_outcome(record_run(tmp_path, NAMES, 2))
    history = [
        {"round": 10 * n, "heldout_loss": loss} for n, loss in enumerate([3, 1, 1.2, 1.5], 1)
    ]
    assert (
        "lowest at round 20 and has risen by 50%" in findings(replace(outcome, history=history))[-1]
    )


def test_a_site_that_regained_trust_is_still_named(tmp_path):
    outcome = replace(read_outcome(record_run(tmp_path, NAMES, 4)), trust=dict.fromkeys(NAMES, 1))
    assert 'All sites ended trusted, after earlier doubts of "south".' in findings(outcome)


def test_a_folder_that_is_no_run_is_explained(tmp_path):
    record_run(tmp_path / "inner", NAMES, 1)
    with pytest.raises(InputError, match=r"no finished round.*did you mean .*inner"):
        main([str(tmp_path)])
    with pytest.raises(InputError, match="does not exist"):
        main([str(tmp_path / "absent")])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "losses", [[0.0], [5e-324, 1], [1e-90, 1e308], [-1e308, 1e308], [7, None, 7], [1, 1 + 1e-15]]
)
def test_a_curve_shows_any_finite_values(tmp_path, losses):
    write_summary(tmp_path, summary(["a"], len(losses)))
    history = [{"round": n, "train_loss": {"a": loss}} for n, loss in enumerate(losses, 1)]
    with style():
        axes = learning_curves(replace(read_outcome(tmp_path), history=history), "train_loss")
        assert "nan" not in svg(axes)
    low, high = axes.get_ylim()
    known = np.clip([loss for loss in losses if loss is not None], -LARGEST, LARGEST)
    assert low <= min(known) <= max(known) <= high
    assert len(axes.get_yticks()) <= 12


MEASURE = """<!DOCTYPE html><iframe src="report.html" width="WIDTH" height="800" onload="
  const page = this.contentDocument, all = query => [...page.querySelectorAll(query)];
  const rows = all('#mixing text[style*=end]').map(text => text.getBoundingClientRect());
  const map = page.querySelector('#mixing svg').getBoundingClientRect();
  document.body.textContent = JSON.stringify({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    injected: all('img, script').length,
    charts: all('svg').map(chart => chart.getBoundingClientRect().height),
    bars: all('.bars [title] bdi').map(name => name.textContent),
    spilt: all('.bars li > :is(b, bdi)').filter(cell => cell.scrollWidth > cell.clientWidth).length,
    labels: rows.length,
    cut: rows.filter(row => row.left < map.left).length,
    pitch: rows[1].top - rows[0].top,
    dots: all('#places figure:first-child a title').length,
  })"></iframe>"""


def seen_in_a_browser(tmp_path, width):
    if CHROMIUM is None:
        pytest.skip("chromium is not on PATH")
    write_report(tmp_path)
    (tmp_path / "measure.html").write_text(MEASURE.replace("WIDTH", str(width)))
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync", "dump-dom"]
    flags += ["disable-background-networking", "disable-component-update"]
    flags += ["allow-file-access-from-files", f"user-data-dir={tmp_path / 'profile'}"]
    flags += ["host-resolver-rules=MAP * ~NOTFOUND"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")  # it refuses to start as root otherwise
    command = [CHROMIUM, *(f"--{flag}" for flag in flags), (tmp_path / "measure.html").as_uri()]
    dom = run(command, tmp_path)
    assert dom.code == 0, dom.err
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom.out, re.DOTALL)[1]))


def test_long_names_and_numbers_fit_a_phone(tmp_path):
    plain = summary([f"University Hospital number {number}" for number in range(3)], 2)
    sites = {
        name: replace(site, test=site.test * 1e19, alone=6.5e17, naive=4e21)
        for name, site in plain.sites.items()
    }
    record_run(tmp_path, list(sites), 2, sites=sites, alone=6.5e17, naive=4e21)
    seen = seen_in_a_browser(tmp_path, 375)
    assert (seen["overflow"], seen["spilt"], len(seen["bars"])) == (0, 0, 3)


def test_a_hundred_sites_stay_readable_in_a_browser(tmp_path):
    names = [f"station {number}" for number in range(91)] + AWKWARD_NAMES[:9]
    seen = seen_in_a_browser(record_run(tmp_path, names, 4), 1200)
    assert (seen["overflow"], seen["injected"], seen["cut"]) == (0, 0, 0)
    assert (seen["labels"], len(seen["bars"]), seen["dots"]) == (100, 100, 100)
    assert seen["pitch"] >= 8.5
    assert len(seen["charts"]) == 7
    assert min(seen["charts"]) > 200
    assert "[bold red]loud[/]" in seen["bars"]
