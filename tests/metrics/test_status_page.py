"""The status page in headless Chromium."""

import re
import socket

import pytest
from playwright.sync_api import expect

from duecache.metrics import history
from duecache.stream.pipeline.steering import Steering

from support.monitoring import metrics_port, stats
from support.servers import free_port
from support.sidecar import sidecar
from support.watch import Watch


def figure(page, card):
    return page.locator(f"#{card} strong")


def total(page, heading):
    return page.locator(f"#totals dt:text-is('{heading}') + dd")


def stretches(page, card, count):
    """Expect a chart's main line to be drawn in so many pieces."""
    line = page.locator(f"#{card} .line").last
    expect(line).to_have_attribute("d", re.compile(rf"^(M[^M]+){{{count}}}$"))


def test_it_follows_a_real_server_through_a_restart_and_asks_no_one_else(page):
    port, asked = free_port(), []
    page.on("request", lambda request: asked.append(request.url))
    with (
        sidecar("--capacity", "40", "--wait", "always", "--metrics", port) as cache,
        Watch(cache.process, "serve"),
    ):
        page.goto(f"http://127.0.0.1:{port}/")
        expect(page.locator("#state")).to_have_text("Ready")
        cache.ask_all([f"k{n % 10}" for n in range(30)], weight=2)
        expect(total(page, "Served")).to_have_text("30")
        expect(total(page, "Cost")).to_have_text("20")
        expect(figure(page, "occupancy")).to_have_text("25%")
        expect(figure(page, "plan")).to_have_text("fast")
        cache.send(*({"key": "later", "within": 600} for _ in range(7)))
        expect(figure(page, "waiting")).to_have_text("7")
        stretches(page, "occupancy", 1)
    expect(page.locator("#state")).to_have_text("No answer")
    expect(figure(page, "waiting")).to_have_text("–")  # noqa: RUF001
    with sidecar("--capacity", "4", "--metrics", port) as cache, Watch(cache.process, "serve"):
        cache.ask_all(["a", "b", "c"])
        expect(figure(page, "occupancy")).to_have_text("75%")
        expect(total(page, "Served")).to_have_text("3")
        expect(page.locator("#notice")).to_be_hidden()
        stretches(page, "occupancy", 2)
    assert {url.partition("?")[0] for url in asked} == {
        f"http://127.0.0.1:{port}/{path}" for path in ("", "status.json")
    }


class Steady(dict):
    """Partitions whose counters rise in fixed proportions each time that they are read."""

    def copy(self):
        for figures in self.values():
            figures.summary.requests += 100_000
            figures.summary.served += 100_000
            figures.summary.late += 1
            figures.summary.load_cost += 20
            figures.summary.delay_cost += 10
            figures.lru_cost += 40
            figures.hits += 80_000
            figures.hit_bytes += 250_000
            figures.requested_bytes += 1_000_000
        return super().copy()


def test_shares_and_the_pointer(page):
    figures = stats("2GiB")
    figures.resident_bytes, figures.plan = 512 << 20, {"following_paper": 1, "switches": 1}
    with metrics_port(Steady({None: figures})) as url:
        page.goto(f"{url}/#60")
        expect(figure(page, "saving")).to_have_text("25%")
        expect(figure(page, "ontime")).to_have_text("99.99%")  # One late request is not rounded away.
        expect(figure(page, "plan")).to_have_text("paper")
        expect(page.locator("#plan .shade")).to_have_attribute("d", re.compile("Z"))
        expect(page.locator("#occupancy .note")).to_have_text("512 MiB of 2 GiB")
        expect(page.get_by_label("1 min", exact=True)).to_be_checked()
        page.get_by_text("1 h", exact=True).click()
        expect(page).to_have_url(f"{url}/#3600")
        page.locator("#cost .plot").hover()
        expect(page.locator("#saving .note")).to_have_text(re.compile(r"^at \d\d:\d\d:\d\d$"))
        expect(figure(page, "saving")).to_have_text("25%")


def test_a_standby_takes_partitions_and_loses_one(page):
    partitions, ready = {}, []
    with metrics_port(partitions, lambda: bool(ready)) as url:
        page.goto(url)
        expect(page.locator("#state")).to_have_text("Not ready")
        ready.append(True)
        expect(page.locator("#state")).to_have_text("Standby")
        partitions |= {10: stats(requests=5), 2: stats(requests=7)}
        partitions[10].plan, partitions[2].plan = {"following_paper": 1}, {"following_paper": 0}
        expect(page.locator("#partitions td:first-child")).to_have_text(["2", "10"])
        expect(figure(page, "plan")).to_have_text("both")
        del partitions[10]
        expect(figure(page, "plan")).to_have_text("fast")
        expect(total(page, "Requests")).to_have_text("12")


def test_it_fits_a_phone_in_light_and_dark_and_text_stays_text(page, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "<b>" + "host" * 15)
    with metrics_port({0: stats(requests=10**12, load_cost=1e33), 1: stats()}) as url:
        page.set_viewport_size({"width": 320, "height": 640})
        page.goto(url)
        expect(total(page, "Cost")).to_have_text("1E33")
        expect(page.locator("#about")).to_contain_text("<b>host")
        assert page.evaluate("document.documentElement.scrollWidth") == 320
        for scheme, dark in (("light", False), ("dark", True)):
            page.emulate_media(color_scheme=scheme)
            colours = page.evaluate("(s = getComputedStyle(document.body), [s.backgroundColor, s.color])")
            ground, ink = (sum(map(int, re.findall(r"\d+", colour))) for colour in colours)
            assert (ink - ground if dark else ground - ink) > 500


def test_a_proxys_error_is_no_answer_and_a_new_release_reloads_the_page(page, monkeypatch):
    with metrics_port({None: stats()}) as url:
        page.goto(url)
        expect(page.locator("#state")).to_have_text("Ready")
        loads = []
        page.on("load", lambda _: loads.append(True))
        page.route("**/status.json*", lambda route: route.fulfill(status=502, json={}))
        expect(page.locator("#state")).to_have_text("No answer")
        assert not loads
        with page.expect_event("load"):
            monkeypatch.setattr(history, "VERSION", "99")
            page.unroute("**/status.json*")
        expect(page.locator("#about")).to_contain_text("version 99")


def test_charts_fit_the_time_that_the_server_has_run(page):
    with metrics_port(Steady({None: stats()})) as url:
        page.goto(f"{url}/#3600")
        expect(page.locator("#requests .line").last).to_have_attribute(
            "d", re.compile(r"^M0\.0 .*L[89]\d\d\.")
        )


@pytest.mark.parametrize(
    ("cost", "unit", "written"),
    [(3, "loads", "3"), (3072, "bytes fetched", "3 KiB"), (7, "units of weight", "7")],
)
def test_costs_have_their_unit(page, cost, unit, written):
    figures = stats(loads=3, load_cost=cost)
    figures.loaded_bytes = 3072
    with metrics_port({None: figures}) as url:
        page.goto(url)
        expect(total(page, "Cost")).to_have_text(written)
        expect(page.locator("#totals h2")).to_contain_text(f"costs in {unit}")


def test_hits_by_requests_and_by_bytes(page):
    with metrics_port(Steady({None: stats()})) as url:
        page.goto(url)
        expect(page.locator("#hits .legend li")).to_have_text(["by requests 80%", "by bytes 25%"])
        expect(page.locator("#problems")).to_contain_text("No problem")
        expect(page.locator("#whatif .note")).to_have_text("Turned off")


def test_observing_and_steering_nginx(page):
    figures = stats("1GiB")
    steering = figures.steering = Steering(observing=True, origin_bytes=4 << 30, would_fetch_bytes=3 << 30)
    steering.requests |= {"hit": 6, "miss": 4}
    with metrics_port({None: figures}) as url:
        page.goto(url)
        expect(page.locator("#steering h2")).to_have_text("Observing: nothing in nginx is changed")
        expect(page.locator("#steering .headline")).to_have_text(
            "nginx fetched 4 GiB. Steered at this capacity, it would have fetched 3 GiB: 25% less."
        )
        steering.observing, steering.problem, steering.read_ahead["used"] = False, "no file for '<b>/a'", 5
        expect(page.locator("#steering h2")).to_have_text("Steering nginx")
        expect(page.locator("#steering dd")).to_have_text(["60%", "0%", "0 B", "1 GiB", "5", "0", "0"])
        expect(page.locator("#problems")).to_contain_text("No file for '<b>/a'")
