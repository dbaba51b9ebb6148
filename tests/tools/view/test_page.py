"""``apcd view`` and a real daemon, in Chromium."""

import contextlib
import http.client
import re
import signal
import subprocess
from itertools import combinations, pairwise
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect, sync_playwright

from apcd.protocol import TelemetryPublisher
from tests.browser import CHROMIUM
from tests.daemon_process import PATIENCE_S, TWO_LINKS, DaemonProcess, wait_until
from tests.helpers import APCD, run_apcd

expect.set_options(timeout=PATIENCE_S * 1000)

MARKUP = "<img src=x onerror=alert(1)>&amp; \"'#?%"
CONFIG = f"""{TWO_LINKS}
[[link]]
name = '''{MARKUP}'''
nodes = ["b", '''{MARKUP}''']

[[path]]
name = '''{MARKUP}'''
nodes = ["a", "b", '''{MARKUP}''']
target_fidelity = 0.9
weight = 3
"""
CONTRASTS = """() => {
  const pen = document.createElement("canvas").getContext("2d", { willReadFrequently: true });
  const light = (...layers) => {
    for (const layer of layers) { pen.fillStyle = layer; pen.fillRect(0, 0, 1, 1); }
    const [r, g, b] = [...pen.getImageData(0, 0, 1, 1).data].map((c) => c / 255)
      .map((c) => (c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4));
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
  };
  const behind = (e) => (e ? [...behind(e.parentElement), getComputedStyle(e).backgroundColor] : []);
  return [...document.querySelectorAll("body :not(title)")]
    .filter((e) => [...e.childNodes].some((child) => child.data?.trim()))
    .map((e) => light(getComputedStyle(e)[e instanceof SVGElement ? "fill" : "color"]) / light(...behind(e)))
    .map((ratio) => Math.max(ratio, 1 / ratio));
}"""
"""WCAG's ratio, for every text of a page."""


@contextlib.contextmanager
def view_of(daemon, *options):
    command = [*APCD, "view", "--config", daemon.config_file, "--port", "0", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            process.url = re.search(r"http\S+", process.stdout.readline())[0]
            yield process
        finally:
            process.terminate()
    assert process.returncode == 0


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with DaemonProcess(tmp_path_factory.mktemp("view"), CONFIG) as daemon:
        yield daemon


@pytest.fixture(scope="module")
def url(daemon):
    with view_of(daemon, "--allow-host", "Lab.example") as view:
        yield view.url


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("needs Chromium")
    flags = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=CHROMIUM, args=flags) as browser,
    ):
        yield browser


@pytest.fixture
def page(browser):
    """Fails on a script error, a dialog, or anything that the page's own policy refuses."""
    with browser.new_page() as page:
        faults = []
        page.set_default_timeout(PATIENCE_S * 1000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog) or dialog.dismiss())
        page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
        yield page
        assert faults == []


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.parametrize("width", [1100, 375])
def test_the_overview_leads_to_a_paths_page_and_names_stay_text(page, url, width):
    page.set_viewport_size({"width": width, "height": 800})
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(url)
    expect(page.locator("#problems")).to_have_text("There are no problems.")
    assert [page.locator(f"#map {part}").count() for part in (".node", ".link", ".route line")] == [4, 3, 4]
    slots = [page.locator("#timetable rect").nth(index).bounding_box() for index in (0, 1)]
    assert slots[1]["width"] == pytest.approx(3 * slots[0]["width"], rel=0.01)
    assert fits(page)

    page.locator("#paths").get_by_role("link", name=MARKUP).click()
    expect(page.locator("h1")).to_have_text(f"apcd / {MARKUP}")
    expect(page.locator("#frontier circle.present")).to_have_count(1)
    expect(page.locator("#changes")).to_contain_text("the first plan")
    assert page.locator(".tree b").all_inner_texts() == ["a", "b", MARKUP]
    swap, *made = (
        page.locator(f".tree {part}").bounding_box()
        for part in (".swap", ".generate >> nth=0", ".generate >> nth=1")
    )
    assert all(swap["y"] < box["y"] and swap["width"] > 1.9 * box["width"] for box in made)
    assert fits(page)
    assert page.locator("img").count() == 0
    assert all(one.startswith(url) for one in asked)


def test_it_follows_a_change_of_plan_and_a_failure_even_while_text_is_selected(page, url, daemon):
    page.goto(f"{url}?path=ac")
    expect(page.locator(".tree .swap")).to_have_count(1)
    assert page.locator(".tree .purify").count() == 0
    page.keyboard.press("Control+A")
    daemon.send("b-c", f0=0.92)
    expect(page.locator(".tree .purify").first).to_be_visible()
    expect(page.locator("#changes")).to_contain_text("below its target 0.93")
    expect(page.locator("#summary")).to_contain_text(
        f"{daemon.snapshot()['ac'].plan['predicted']['fidelity']:.4f}"
    )
    daemon.send("b-c", up=False)
    expect(page.locator("#problems li")).to_contain_text(["Link b-c is down.", "Path ac is stopped: "])
    expect(page.locator("#summary")).to_contain_text(
        re.compile("Its plan last changed [^:]* ago: [^.]*b-c is down")
    )
    expect(page.locator("#map .link.bad")).to_have_count(1)
    assert page.evaluate("getSelection().toString()").startswith("apcd")
    expect(page.locator("#record .events")).to_contain_text("Path ac. Link b-c is down.")
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        assert min(page.evaluate(CONTRASTS)) >= 4.5

    page.goto(f"{url}?{urlencode({'path': MARKUP})}")
    expect(page.locator("#problems")).to_have_text("2 problems elsewhere")
    assert page.locator(".alarm:visible").count() == 0
    daemon.send("b-c", up=True)
    expect(page.locator("#problems")).to_have_text("There are no problems.")


def test_it_says_when_the_daemon_hangs_and_recovers_with_its_record(page, url, daemon):
    page.goto(f"{url}?path=ac")
    expect(page.locator("#state")).to_contain_text("live")
    daemon.process.send_signal(signal.SIGSTOP)
    page.goto(f"{url}?{urlencode({'path': MARKUP})}")  # Its questions go to a daemon that never answers.
    expect(page.locator("#state")).to_contain_text("The daemon is not answering.")
    assert page.locator(".tree .swap").count() == 1
    daemon.kill()
    daemon.start()
    expect(page.locator("#state")).to_contain_text("live")
    expect(page.locator("#record")).to_contain_text("The daemon was stopped for")

    with daemon.control() as control:
        control.add(name="later", nodes=["b", "c"], target_fidelity=0.5)
        page.goto(f"{url}?path=later")
        expect(page.locator("#frontier circle.present")).to_have_count(1)
        expect(page.locator("#record .line.predicted")).to_have_attribute("d", re.compile("^M"))
        control.remove("later")
    expect(page.locator("#summary")).to_have_text("The daemon has no path named later now.")
    expect(page.locator("#changes .badge")).to_contain_text(["removed", "in force"])
    page.goto(f"{url}?q=later")
    page.locator("#record").get_by_role("link", name="later").click()
    expect(page.locator("#record .line.predicted")).to_have_attribute("d", re.compile("^M"))


def test_every_change_of_plan_can_be_reached(page, url, daemon):
    with daemon.control() as control:
        for _ in range(26):
            control.add(name="often", nodes=["b", "c"], target_fidelity=0.5)
            daemon.wait_for_plan("often")
            control.remove("often")
            wait_until(lambda: "often" not in control.snapshot())
        count = len(control.history("often", 1000))
    page.goto(f"{url}?path=often")
    expect(page.locator("#changes tbody tr")).to_have_count(50)
    page.get_by_role("link", name="Earlier").click()
    expect(page.locator("#changes tbody tr")).to_have_count(count - 50)
    expect(page.locator("#changes nav")).to_have_text("Latest")


def test_awkward_names_ten_arms_and_many_warnings_on_a_phone(page, tmp_path):
    racks = [f"laboratory-north-wing-rack-{number}-node" for number in range(10)]
    cities = ["תל אביב", "חיפה", "القاهرة"]
    edges = [*pairwise([*cities, "hub"]), *(("hub", rack) for rack in racks)]
    config = "[replan]\nstale_s = 0.5\n[defaults]\nf0 = 0.99\nmemory_qubits = 12\n" + "".join(
        f'[[link]]\nname = "L{index}"\nnodes = {list(edge)}\n' for index, edge in enumerate(edges)
    )
    config += f'[[path]]\nname = "east"\nnodes = {cities}\ntarget_fidelity = 0.9\n'
    config += f'[[ghz]]\nname = "star"\nhub = "hub"\nleaves = {racks}\ntarget_fidelity = 0.6\n'
    page.set_viewport_size({"width": 375, "height": 800})
    with DaemonProcess(tmp_path, config) as daemon, view_of(daemon) as view:
        for index in range(13):
            daemon.send(f"L{index}", f0=0.98, up=index != 2)
        page.goto(view.url)
        expect(page.locator("#problems summary")).to_contain_text(re.compile(r"[5-9] more, 0 critical"))
        for first in ("#problems li", "#links tbody tr"):
            expect(page.locator(first).first).to_contain_text(re.compile("L2.*down"))
        route = [page.locator("#paths bdi", has_text=city).bounding_box()["x"] for city in cities]
        assert route == sorted(route)
        assert page.evaluate(
            "[...document.querySelectorAll('.scroll')].every(e => e.scrollWidth <= e.clientWidth)"
        )
        for width in (1100, 720, 375):
            page.set_viewport_size({"width": width, "height": 800})
            names = page.locator("#map text:visible")
            assert len(set(names.all_text_contents())) == names.count() >= 10
            boxes = names.evaluate_all("all => all.map(e => e.getBoundingClientRect().toJSON())")
            for a, b in combinations(boxes, 2):
                assert a["right"] < b["left"] or b["right"] < a["left"] or abs(a["y"] - b["y"]) > 13
            assert fits(page)

        page.goto(f"{view.url}?q=east")
        expect(page.locator("#paths").get_by_role("link", name="east")).to_be_in_viewport()
        page.goto(f"{view.url}?q=nowhere")
        expect(page.locator("#summary")).to_contain_text("No path, link or node now matches")
        expect(page.locator("#timetable")).to_be_empty()
        page.goto(f"{view.url}?path=star")
        expect(page.locator(".tree")).to_have_count(10)
        assert set(page.locator(".tree b").all_inner_texts()) == {"hub", *racks}


def test_a_thousand_links_and_paths_and_then_the_view_itself_ends(page, tmp_path):
    rows = [[f"{x}.{y}" for x in range(25)] for y in range(21)]
    edges = [edge for line in (*rows, *zip(*rows, strict=True)) for edge in pairwise(line)][:1000]
    config = '[planner]\nmodel = "paper"\nmax_rounds = 0\n[defaults]\nf0 = 0.97\n' + "".join(
        f'[[link]]\nname = "{a}-{b}"\nnodes = ["{a}", "{b}"]\n'
        f'[[path]]\nname = "p{index}"\nnodes = ["{a}", "{b}"]\ntarget_fidelity = 0.9\n'
        for index, (a, b) in enumerate(edges)
    )
    with DaemonProcess(tmp_path, config) as daemon, view_of(daemon) as view:
        daemon.send("-".join(edges[900]), up=False)
        page.goto(view.url)
        expect(page.locator("#summary")).to_contain_text("0 of 1,000paths confirmed on target, 999 unm")
        assert (page.locator("#map .link").count(), page.locator("#paths tbody tr").count()) == (1000, 50)
        expect(page.locator("#paths tbody tr").first).to_contain_text("p900")
        page.get_by_role("searchbox").fill("1.1")
        page.keyboard.press("Enter")
        expect(page.locator("#paths tbody tr")).to_have_count(4)
        assert page.locator("#map .link").count() < 200
        view.terminate()
        expect(page.locator("#unreachable")).to_be_visible()
        view.wait(PATIENCE_S)


def status_of(url, host, method="GET", target="/"):
    with contextlib.closing(http.client.HTTPConnection(url.split("/")[2], timeout=PATIENCE_S)) as connection:
        connection.request(method, target, headers={"Host": host})
        return connection.getresponse().status


def test_it_answers_only_under_its_own_names_and_only_reads(url):
    assert url.startswith("http://127.0.0.1:")
    for host in ("localhost:1", "127.0.0.1", "[::1]:5580", "[::1]", "lab.example:80"):
        assert status_of(url, host) == 200
    for host in ("other.example", "127.0.0.1.other.example:80", "localhost@other.example", "192.0.2.1", ""):
        assert [status_of(url, host, target=target) for target in ("/", "/news")] == [403, 403]
    assert [status_of(url, "localhost", target=f"/?{bad}") for bad in ("span=year", "until=nan")] == [
        400,
        400,
    ]
    assert status_of(url, "localhost", "POST") == 405
    assert status_of(url, "localhost", target="/server.py") == 404


def test_a_port_that_is_taken_is_named(url, daemon):
    port = url.rstrip("/").rpartition(":")[2]
    result = run_apcd("view", "--config", daemon.config_file, "--port", port)
    assert (result.returncode, f"port {port}: Address already in use" in result.stderr) == (2, True)


def test_measured_fidelity_is_shown_with_its_interval(page, url, daemon):
    with daemon.control() as control:  # No count moves it to another plan.
        control.add(name="easy", nodes=["b", "c"], target_fidelity=0.5)
    page.goto(f"{url}?path=easy&span=hour")
    expect(page.locator("#summary")).to_contain_text("no fidelity measured")
    update = daemon.snapshot()["easy"]
    same = round(300 * (1 + 2 * update.plan["predicted"]["fidelity"]) / 3)
    counts = {"xx": (same, 300), "yy": (300 - same, 300), "zz": (same, 300)}
    with TelemetryPublisher(daemon.bus, timeout_s=PATIENCE_S) as telemetry:
        pairs = round(update.plan["predicted"]["rate_hz"])
        telemetry.send_delivered(
            "easy", steps_version=update.steps_version, seconds=1, pairs=pairs, counts=counts
        )
    low, high = wait_until(lambda: daemon.status().paths[-1].measured).fidelity_interval
    expect(page.locator("#summary")).to_contain_text(f"measured: {low:.3f} to {high:.3f}")
    low, high = wait_until(lambda: daemon.status().paths[-1].fidelity_interval)
    expect(page.locator("#summary")).to_contain_text(f"fidelity: {low:.3f} to {high:.3f}")
    expect(page.locator(".fidelity .line.measured")).to_have_attribute("d", re.compile("^M"))
