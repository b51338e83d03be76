from contextlib import contextmanager
from pathlib import Path

import pytest

from rayforecast import Job, Run
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from rayforecast.synthetic.chain import generate
from tests.support.runs import publish, sales_table

pytestmark = pytest.mark.slow

ITEM, TARGET, STORE = "</script><b>x", "<i>units</i> &amp; {{ 7 * 7 }}", '"><b>store'
LINES = "() => [...document.querySelectorAll('.chart')].map(c => c.querySelectorAll('.drawn').length)"


@contextmanager
def opened(browser, run, width=1200):
    """The page, which must draw every chart, fit its window, log no error and ask for nothing but itself."""
    page, errors, requests = browser.new_page(viewport={"width": width, "height": 800}, offline=True), [], []
    page.set_default_timeout(120_000)
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    address = Path(run.path, "report.html").as_uri()
    page.goto(address)
    assert min(page.evaluate(LINES)) > 0, errors
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    yield page
    page.close()
    assert (errors, requests) == ([], [address])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    sales = sales_table([ITEM, "Apple", "pear", "long" * 40]).rename(
        columns={"units": TARGET, "store": STORE}
    )
    data, output = {"target": TARGET, "keys": [STORE, "item"]}, tmp_path_factory.mktemp("out")
    publish(sales, output, data, cutoff="2024-03-05")
    sales.loc[3, TARGET] = -1
    return publish(sales, output, data, models=["ets", "croston"], aggregates=[[STORE], ["item"]])


@pytest.mark.parametrize("width", [1200, 360])
def test_when_the_report_is_opened_then_it_is_drawn_and_searchable_and_names_are_as_typed(
    browser, run, width
):
    with opened(browser, run, width) as page:
        assert page.locator(".chart").count() == 6
        assert page.inner_text("h1") == f"Forecast of {TARGET}"
        assert page.inner_text("#level-0 h2") == f"By {STORE}"
        assert page.locator("#warnings li").all_text_contents() == run.manifest["warnings"] != []
        names = page.locator("#series .choices button > :first-child")
        assert names.count() == 8
        page.fill("#series input", "APP 2")
        assert names.all_inner_texts() == ["2 · Apple"]
        page.fill("#series input", "item äpple · 1")
        assert names.all_inner_texts() == ["1 · Apple"]
        page.fill("#series input", "plum")
        assert "No match" in page.inner_text("#series .choices")
        page.fill("#series input", ITEM)
        assert names.all_inner_texts() == [f"2 · {ITEM}", f"1 · {ITEM}"]
        names.last.click()
        assert page.inner_text("#series .chosen") == f"1 · {ITEM}"
        drawn = page.locator("#series .chart").evaluate(
            "c => c.data.find(trace => trace.name == 'Forecast').y"
        )
        assert drawn == pytest.approx(run.forecasts({STORE: 1, "item": ITEM})["mean"].tolist(), rel=0.005)
        page.hover("#series .chart svg", position={"x": 100, "y": 50})
        assert "Sales: " in page.inner_text("#series .tip")
        page.click("text=Worst forecast")
        assert (names.count(), page.inner_text("#series .last")) == (8, "Error")
        assert page.locator("h1 i, h2 i, .explorer b, h2 b, header b").count() == 0


def test_when_there_is_one_step_and_one_period_of_history_then_the_charts_still_draw(browser, tmp_path):
    with opened(browser, publish(sales_table(["a"], periods=1), tmp_path, horizon=1)) as page:
        assert page.locator("#total-chart .point").count() == 2


def test_when_the_networks_ran_then_the_report_shows_what_each_found(browser, tmp_path):
    networks = ["pcan", "sdpanet", "stanet", "asfc"]
    settings = {"models": networks, "train.steps": 1, "backtest.origins": 1}
    job = Job.load(generate(tmp_path, stores=2, items=6, days=100, horizon=7), settings)
    published = commands.run(job, Progress(silent=True), connect=connection.inline)
    run = Run(published.output, published.run_id)
    with opened(browser, run, 360) as page:
        for chart in ["#abnormal-chart", "#spectrum-chart", "#map-chart"]:
            assert page.is_visible(chart)
        assert page.locator("[data-network]").count() == len(networks)
        assert f"{run.manifest['subsets']['share_by_chance']:.0%} pass it by chance" in page.inner_text(
            "#subsets"
        )
        assert f"{run.manifest['models']['weights']['pcan']:.0%}" in page.inner_text(
            "#weights tr:has-text('PCAN')"
        )
        assert page.locator("#diagnostics td:first-child").all_inner_texts() == ["category", "dept", "brand"]
