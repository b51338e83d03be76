"""Runs come and go under an open page."""

import re
import shutil
from urllib.parse import urlsplit

import pytest

from rayforecast.outputs.publishing.latest import rollback
from rayforecast.pipeline import commands
from rayforecast.platform.storage.runs import Output
from tests.support.runs import publish, sales_table
from tests.support.viewer import viewing

pytestmark = pytest.mark.slow

SALES = sales_table(list("abc"), periods=80)
FORECAST = "c => c.data.find(trace => trace.name == 'Forecast')"


@pytest.fixture
def page(browser):
    opened = browser.new_page()
    opened.set_default_timeout(120_000)
    yield opened
    opened.close()


def night(folder, day, command=commands.predict):
    return publish(SALES, folder / "out", command=command, cutoff=f"2024-03-{day}")


def shows_only(page, run, store):
    """The name, the dates and the numbers on a store's page are all those of `run`."""
    page.locator("footer").get_by_text(run.id).wait_for()
    page.click("#pages >> text=Forecast")
    page.click("#path >> text=Total")
    page.locator(".chosen").get_by_text("Total", exact=True).wait_for()
    page.locator(".choices button > :first-child").get_by_text(str(store), exact=True).click()
    page.locator(".chosen").get_by_text(f"store {store}", exact=True).wait_for()
    drawn, sums = (
        page.locator("#curve").evaluate(FORECAST),
        run.forecasts({"store": store}).groupby("date")["mean"].sum(),
    )
    assert drawn["x"] == [1000 * day.timestamp() for day in sums.index]
    assert drawn["y"] == pytest.approx(sums.tolist(), rel=0.005)


def test_when_a_run_is_published_or_rolled_back_then_the_page_says_so_and_can_follow(page, tmp_path):
    first = night(tmp_path, 10, commands.run)
    with viewing(first, tmp_path, named=False) as address:
        page.goto(address)
        shows_only(page, first, 1)
        second = night(tmp_path, 13)
        page.get_by_text("There is a newer run, from sales up to 2024-03-13.").wait_for()
        shows_only(page, first, 2)
        page.reload()
        shows_only(page, second, 1)
        assert page.is_hidden("#news")

        rollback(Output(str(tmp_path / "out")))
        page.get_by_text("This is not the latest run.").wait_for()
        shows_only(page, second, 2)
        page.click("text=Open the latest")
        shows_only(page, first, 1)
        page.select_option("#runs", second.id)
        shows_only(page, second, 2)


def test_when_the_server_restarts_on_a_newer_run_then_an_open_page_keeps_its_own(page, tmp_path):
    first = night(tmp_path, 10, commands.run)
    with viewing(first, tmp_path, named=False) as address:
        page.goto(address)
        shows_only(page, first, 1)
    page.get_by_text("Is `rayforecast view` still running?").wait_for()
    second = night(tmp_path, 13)
    with viewing(second, tmp_path, named=False, port=urlsplit(address).port):
        page.get_by_text("There is a newer run").wait_for()
        shows_only(page, first, 2)
        assert page.is_hidden("#error")


def test_when_the_open_run_is_deleted_then_the_page_and_its_download_say_so(page, tmp_path):
    first = night(tmp_path, 10, commands.run)
    with viewing(first, tmp_path, named=False) as address:
        page.goto(address)
        shows_only(page, first, 1)
        second = night(tmp_path, 13, commands.run)
        shutil.rmtree(first.path)
        page.click("#download-xlsx")
        page.locator("#error").get_by_text(f"Run {first.id} has been deleted.").wait_for()
        page.locator("#news").get_by_text("This run has been deleted.").wait_for()
        assert not re.search(r"/\w+/", page.inner_text("body"))
        page.click("text=Open the latest")
        shows_only(page, second, 1)


def test_when_a_run_was_forced_then_the_first_page_says_so_above_its_exceptions(page, tmp_path):
    sales = SALES.copy()
    sales.loc[(sales.store == 2) & (sales.item == "b") & (sales.date > "2024-03-14"), "units"] = 0
    run = publish(sales, tmp_path / "out", publish={"max_input_age_hours": 1e-12})
    with viewing(run, tmp_path) as address:
        page.goto(address)
        page.click("#exceptions >> text=2 · b")
        assert page.inner_text("#trust.bad summary").startswith(
            "This run failed a check, and was published by force."
        )
        assert "No sale for 6 days" in page.inner_text("#alerts .alert")
