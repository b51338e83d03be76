import http.client
from pathlib import Path
from urllib.parse import urlsplit

import pandas as pd
import psutil
import pytest

from rayforecast import Job, scenario
from tests.support.runs import publish, sales_table
from tests.support.viewer import viewing

pytestmark = pytest.mark.slow

ITEM, STORE, DRIVER, NAME = "</script><b>x", '"><b>store', "<b>fair", "<b>fair all week"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    sales = sales_table([ITEM, "007", "long" * 40]).rename(columns={"store": STORE})
    sales[DRIVER] = (sales["date"].dt.day % 9 == 5).astype(int)
    sales["units"] *= 1 + sales[DRIVER]
    data, settings = {"keys": [STORE, "item"], "known": [DRIVER]}, {"explain": [DRIVER], "lead_times": [3]}
    found = publish(sales, tmp_path_factory.mktemp("out"), data, cutoff="2024-03-03", **settings)
    scenario(Job(**found.manifest["job"]), pd.DataFrame({DRIVER: [1]}), name=NAME)
    return found


@pytest.fixture(scope="module")
def address(run, tmp_path_factory):
    def files():
        return {path: path.stat().st_mtime_ns for path in Path(run.path).parents[1].rglob("*")}

    before = files()
    with viewing(run, tmp_path_factory.mktemp("job")) as found:
        yield found
    assert files() == before


def status(address, path, method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=60)
    connection.request(method, path, headers=headers)
    return connection.getresponse().status


def test_when_it_serves_then_it_is_on_loopback_and_only_reads_for_its_own_name(address):
    port = urlsplit(address).port
    sockets = [each for child in psutil.Process().children() for each in child.net_connections()]
    assert {each.laddr.ip for each in sockets if each.laddr.port == port} == {"127.0.0.1"}
    assert status(address, "/api/about") == 200
    assert status(address, "/api/about", Host=f"127.0.0.1.shop.invalid:{port}") == 403
    assert status(address, "/api/about", "POST") == 405
    assert status(address, "/manifest.json") == 404
    assert {status(address, f"/api/curve?where={bad}") for bad in ("5", "[[1,2]]", "[", '[["item",[]]]')} == {
        400
    }


def test_when_the_report_shows_a_series_then_it_draws_its_drivers_too(browser, run):
    page = browser.new_page(offline=True)
    page.set_default_timeout(120_000)
    page.goto(Path(run.path, "report.html").as_uri())
    page.fill("#series input", "2 007")
    bars = page.locator("#series .drivers .chart").evaluate("c => c.data.map(trace => trace.y)")
    assert bars[1] == pytest.approx(
        run.drivers({STORE: 2, "item": "007"})[DRIVER].tolist(), rel=0.005, abs=1e-4
    )
    assert DRIVER in page.inner_text("#series .sums")
    page.close()


@pytest.mark.parametrize("width", [1200, 360])
def test_when_a_planner_goes_from_the_total_to_a_series_then_each_is_drawn(browser, run, address, width):
    page, errors = browser.new_page(viewport={"width": width, "height": 800}), []
    page.set_default_timeout(120_000)
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))

    def drawn(title):
        page.wait_for_selector("#shown[aria-busy=false]")
        page.locator(".chosen").get_by_text(title, exact=True).wait_for()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page.locator("#curve").evaluate("c => c.data.find(trace => trace.name == 'Forecast').y")

    def expected(keys):
        return pytest.approx(run.forecasts(keys).groupby("date")["mean"].sum().tolist(), rel=0.005)

    page.goto(address)
    page.click("#pages >> text=Forecast")
    assert drawn("Total") == expected({})
    page.focus("input")
    page.locator(".choices button").get_by_text("1", exact=True).click()
    assert drawn(f"{STORE} 1") == expected({STORE: 1})
    page.fill("input", "<B>X 1")
    page.locator(".choices button").get_by_text(f"1 · {ITEM}", exact=True).click()
    assert drawn(f"{STORE} 1 · item {ITEM}") == expected({STORE: 1, "item": ITEM})
    keys = {STORE: 1, "item": ITEM}
    page.locator("#drivers .sums").get_by_text(f"{DRIVER} +").wait_for()
    bars = page.locator("#drivers .chart").evaluate("c => c.data[1].y")
    assert bars == pytest.approx(run.drivers(keys)[DRIVER].tolist(), rel=0.005, abs=1e-4)
    assert max(bars) > 0
    assert page.locator("#scenarios td").first.inner_text() == NAME
    assert page.locator("#lead-times td").last.inner_text() == f"{run.lead_times(keys)['p90'][0]:.0f}"
    days = page.locator("#periods tr").evaluate_all("rows => rows.map(row => row.cells[1].textContent)")
    assert list(map(float, days[1:])) == pytest.approx(run.forecasts(keys)["mean"].tolist(), rel=0.05)
    page.click("text=Horizon")
    page.hover("#curve svg", position={"x": 30, "y": 50})
    assert page.inner_text("#curve .tip").startswith("Mon 4 Mar 2024")
    assert f"{NAME}: " in page.inner_text("#curve .tip")
    with page.expect_download() as download:
        page.click("#download-csv")
    assert Path(download.value.path()).read_text("utf-8-sig").count(f'1,"{ITEM}"') == 7
    page.go_back()
    assert drawn(f"{STORE} 1") == expected({STORE: 1})
    page.click("#pages >> text=Accuracy")
    page.select_option("#accuracy-by", "item")
    page.locator("#accuracy").get_by_text(ITEM, exact=True).wait_for()
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert (page.locator("b").count(), errors) == (0, [])
    page.close()
