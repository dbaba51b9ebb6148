"""The report as a browser lays it out. Values are read off the charts as a person would, by the labels."""

import json

import pytest
from msgspec import structs

from apcd.tools.report.page import render_page
from tests.browser import CHROMIUM, Browser
from tests.helpers import ROOT, run_apcd
from tests.tools.replay.test_verdict import result_of

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")

READ_OFF = """((figure, shape, time) => {
  const middle = e => { const r = e.getBoundingClientRect(); return [r.x + r.width / 2, r.y + r.height / 2] };
  const [x] = middle([...figure.querySelectorAll("text.x")].find(e => e.textContent == time));
  const [low, high] = [0, -1].map(n => [...figure.querySelectorAll("text.y")].at(n));
  const line = figure.querySelector(shape), length = line.getTotalLength();
  for (let along = 0; along < length; along += 0.1) {
    const point = line.getPointAtLength(along).matrixTransform(line.getScreenCTM());
    const part = (point.y - middle(low)[1]) / (middle(high)[1] - middle(low)[1]);
    if (Math.abs(point.x - x) < 2) return +low.textContent + part * (high.textContent - low.textContent);
  }
})"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


@pytest.fixture
def show(browser, outage, tmp_path):
    def show(result=outage.result, log=outage.log, width=1100):
        file = tmp_path / "report.html"
        file.write_text(render_page(result, log, outage.config), encoding="utf-8")
        browser.open(file, width)
        return browser

    return show


def read_off(page, figure, shape, time):
    return page.evaluate(f'{READ_OFF}(document.querySelector("{figure}"), "{shape}", "{time}")')


def test_the_page_fetches_nothing_and_draws_without_complaint(show):
    page = show()
    assert [sent["request"]["url"][:5] for sent in page.reported("Network.requestWillBeSent")] == ["file:"]
    assert page.reported("Log.entryAdded") == []
    kinds = ["fidelity", "goodput", "below", "metric f0", "outages", "causes", "frontier"]
    assert page.each("figure", "e.className") == kinds


def test_names_stay_text(show, outage):
    page = show()
    assert page.each("script, img, b, i, u, [onload], [onerror]", "e.outerHTML") == []
    text = page.evaluate("document.body.innerText")
    for name in (outage.path, outage.link, "<u>log.csv", "</li><svg onload=alert(1)>"):
        assert name in text
    assert page.each(".outages span", "e.title") == [outage.link]


def test_the_lines_lie_where_the_labels_say(show):
    page = show()
    for time, f0, goodput_hz in (("09:00:15", 0.96, 100), ("09:01:00", 0.90, 0)):
        assert read_off(page, ".f0", ".line", time) == pytest.approx(f0, abs=1e-3)
        assert read_off(page, ".fidelity", ".line.frozen", time) == pytest.approx(f0, abs=1e-3)
        assert read_off(page, ".goodput", ".line.frozen", time) == pytest.approx(goodput_hz, abs=1.5)
    # One round of purification on Werner pairs of 0.9.
    assert read_off(page, ".fidelity", ".line.adaptive", "09:01:00") == pytest.approx(0.9264, abs=1e-3)
    assert read_off(page, ".fidelity", ".line.adaptive", "09:01:30") is None


def test_outages_and_plan_changes_stand_at_their_times(show):
    page = show()
    place = "(e.getBoundingClientRect().x - e.closest('.lane').getBoundingClientRect().x)"
    place += " / e.closest('.lane').clientWidth"
    assert page.each(".outages rect", place) == pytest.approx([0.8], abs=0.005)
    assert page.each(".below .frozen rect", place) == pytest.approx([0.4], abs=0.005)
    assert page.each(".causes .events line", place)[:2] == pytest.approx([0, 0.4], abs=0.005)


def test_the_tables_hold_every_policy_and_every_reason(show, outage):
    page, request = show(), outage.result.requests[outage.path]
    rows = {row[0]: row[2:5] for row in page.each(".scores tbody tr", "[...e.cells].map(c => c.textContent)")}
    assert rows.keys() == request.scores.keys()
    assert rows["frozen"] == ["4,000", "60 s (60.0%)", "0"]
    assert page.each(".changes td:nth-child(2)", "e.textContent") == [one.why for one in request.changes]
    assert len(page.each(".frontier circle", "1")) == len(request.frontier) > 1


def test_a_click_on_the_legend_hides_that_policy_alone(show):
    page = show()
    page.each("label.oracle", "e.click()")
    hidden = page.each(".line", "getComputedStyle(e).display == 'none' && e.classList[1]")
    assert list(filter(None, hidden)) == ["oracle", "oracle"]


@pytest.mark.parametrize("width", [375, 1400])
def test_nothing_sticks_out_and_no_labels_overlap(show, width):
    page = show(width=width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    for labels in page.each(
        "figure", "[...e.querySelectorAll('text.x')].map(t => t.getBoundingClientRect().toJSON())"
    ):
        spans = sorted((box["left"], box["right"]) for box in labels if box["width"])
        edges = [edge for span in spans for edge in span]
        assert len(edges) >= 2
        assert [0, *edges, width] == sorted([0, *edges, width])


def test_synthetic_data_is_labelled(show, outage, monkeypatch):
    assert show().each("h1 mark", "e.textContent") == []
    monkeypatch.setattr(outage.log, "synthetic", True)
    assert show().each("h1 mark", "e.textContent") == ["synthetic data"]


def test_scoring_on_values_before_noise_is_stated(show, outage):
    for truth in (False, True):
        (header,) = show(structs.replace(outage.result, truth=truth)).each("header", "e.innerText")
        assert ("values before noise" in header) == truth


def test_of_many_requests_all_are_listed_and_those_that_gained_or_lost_are_drawn(show):
    page = show(result_of({f"r{n}": (100, {5: 50, 17: 400, 19: 80}.get(n, 100)) for n in range(20)}))
    listed = page.each(".overview td:first-child", "e.textContent")
    assert (listed[:3], len(listed)) == (["r17", "r5", "r19"], 20)
    linked = page.each(
        ".overview a", "[e.textContent, document.querySelector(e.hash + ' h2').firstChild.data]"
    )
    assert linked == [[name, f"{name} "] for name in listed[:3]]
    assert (
        "lost to the best baseline, frozen: it delivered 0.98"
        in page.each("main > ul li", "e.textContent")[0]
    )
    assert "it delivered 0.25 times" in page.each("#request1 li", "e.textContent")[0]
    assert "Not drawn: the last 17" in page.each("main > .remark", "e.textContent")[0]


@pytest.mark.parametrize("duration_s", [0, 600])
def test_the_command_reports_on_every_kind_of_request(browser, tmp_path, duration_s):
    config, report = tmp_path / "net.toml", tmp_path / "out.html"
    config.write_text(
        (ROOT / "examples/chain.toml").read_text()
        + '[[ghz]]\nname = "star"\nhub = "b"\nleaves = ["a", "c"]\ntarget_fidelity = 0.8\n'
        + '[[cv]]\nname = "squeezed"\nlink = "c-d"\nsqueezing = 1.2\ntarget_fidelity = 0.7\n'
    )
    trace = run_apcd("generate", config, "--duration-s", duration_s, "--interval-s", 200).stdout
    done = run_apcd("replay", config, "-", "--json", "--report", report, input=trace)
    assert done.returncode == 0, done.stderr
    browser.open(report)
    assert browser.reported("Log.entryAdded") == []
    assert browser.each("section h2", "e.firstChild.data.trim()") == list(json.loads(done.stdout)["paths"])
    assert len(browser.each(".goodput .line.adaptive", "1")) == 3
