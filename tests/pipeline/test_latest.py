"""`latest.json` follows the job, as files and keys change and are put back."""

import pandas as pd
import pytest

from rayforecast import PublishRefused, open_run
from rayforecast.outputs.publishing.latest import rollback
from rayforecast.pipeline import commands, connection
from rayforecast.platform.storage.runs import Output
from tests.support.nights import Shop


@pytest.fixture
def shop(tmp_path):
    return Shop(tmp_path)


def test_when_a_bad_file_or_a_key_is_taken_back_then_the_matching_run_is_the_latest_again(shop):
    good = shop.run()
    shop.deliver("bad", 1, scale=1.4)
    assert shop.run().run_id == shop.latest != good.run_id
    shop.remove("bad")
    again = shop.run()
    assert (again.state, again.run_id, shop.latest) == ("latest", good.run_id, good.run_id)
    assert "no longer the latest" in again.manifest["warnings"][-1]
    assert shop.run(horizon=3).run_id == shop.latest != good.run_id
    assert shop.run().run_id == shop.latest == good.run_id
    assert shop.run().state == "unchanged"


def test_when_a_forced_run_is_ahead_and_too_large_then_the_mended_night_replaces_it(shop):
    first = shop.run()
    shop.deliver("bad", *range(1, 9), scale=9)
    bad = shop.run(force=True)
    shop.remove("bad")
    shop.deliver("next", 1)
    mended = shop.run()
    assert (mended.state, shop.latest) == ("latest", mended.run_id)
    assert any(bad.run_id in warning for warning in mended.manifest["warnings"])
    shop.deliver("after", 2)
    shop.run()
    output = Output(shop.output)
    assert [run["status"] for run in output.runs()] == ["published"] * 3 + ["latest"]
    assert [rollback(output), rollback(output)] == [mended.run_id, first.run_id]


def test_when_the_latest_run_had_false_series_then_their_removal_warns_and_is_not_refused(shop):
    first = shop.run()
    shop.write("bad", shop.sales(0, scale=0.2).assign(store=lambda rows: "x" + rows.store))
    shop.run()
    shop.remove("bad")
    shop.deliver("next", 1)
    mended = shop.run()
    assert mended.state == "latest"
    assert any(f"agrees with the earlier run {first.run_id}" in text for text in mended.manifest["warnings"])


def test_when_the_files_of_several_nights_are_lost_then_the_latest_stays_and_the_way_out_works(shop):
    first = shop.run()
    for day in (1, 2):
        shop.deliver(f"day{day}", day)
        last = shop.run()
    shop.remove("day1", "day2")
    with pytest.raises(PublishRefused, match=r"restore them.*rollback"):
        shop.run()
    assert shop.latest == last.run_id
    rollback(Output(shop.output), first.run_id)
    assert shop.run().run_id == shop.latest == first.run_id


def test_when_a_person_rolled_back_then_a_retry_says_so_and_does_not_undo_it(shop):
    first, second = shop.run(seed=1), shop.run()
    rollback(Output(shop.output))
    retried = shop.run()
    assert (retried.state, shop.latest) == ("unchanged", first.run_id)
    assert f"rollback JOB {second.run_id}" in retried.manifest["warnings"][-1]


def test_when_a_job_with_newer_sales_overtakes_then_the_slower_one_is_a_backfill(shop):
    shop.run(seed=1)

    def overtaken(*arguments):
        shop.write("../newer/all", pd.concat([shop.history, shop.sales(1)]))
        shop.run(data={"sales": str(shop.folder / "newer")})
        return connection.inline(*arguments)

    slow = shop.run(connect=overtaken)
    assert slow.state == "backfill"
    assert open_run(shop.output).manifest["cutoff"] > slow.manifest["cutoff"]


def test_when_predict_cannot_follow_a_key_then_every_night_warns_and_records_what_was_used(shop):
    shop.run()
    assert shop.run(commands.predict, quantiles=[0.5]).manifest["warnings"] == []
    for day in (1, 2):
        shop.deliver(f"day{day}", day)
        manifest = shop.run(commands.predict, models=["croston"], seed=4, train={"steps": 9}).manifest
        assert [text.split()[0] for text in manifest["warnings"]] == ["models", "seed", "train"]
        assert (manifest["job"]["models"], manifest["job"]["seed"]) == (["seasonal_naive"], 0)
