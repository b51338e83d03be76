"""The age of the sales is that of their last real change."""

import json
import os
import time

import pandas as pd
import pyarrow as pa
import pytest

from rayforecast import PublishRefused
from rayforecast.data.ingest.stage import fingerprint
from rayforecast.data.readers.lakehouse.last_change import last_change
from rayforecast.data.readers.lakehouse.snapshot import Snapshot
from tests.support.nights import Shop

WEEK_AGO = round(time.time()) - 7 * 86400


def test_when_an_export_is_dead_then_no_fresh_file_hides_it_and_a_new_sale_ends_it(tmp_path):
    shop = Shop(tmp_path)
    os.utime(tmp_path / "sales/history.csv", (WEEK_AGO, WEEK_AGO))
    pd.DataFrame({"item": list("abcd"), "dept": "x"}).to_csv(items := tmp_path / "items.csv", index=False)
    keys = {"data": {"tables": [str(items)], "categories": ["dept"]}, "publish": {"max_input_age_hours": 24}}
    with pytest.raises(PublishRefused, match=r"last changed 168\.. hours ago"):
        shop.run(**keys)
    shop.remove("history")
    for store, rows in shop.history.sample(frac=1, random_state=0).groupby("store"):
        shop.write(store, rows)
    with pytest.raises(PublishRefused, match=r"last changed 168\.. hours ago"):
        shop.run(**keys)
    shop.deliver("next", 1)
    assert shop.run(**keys).state == "latest"


@pytest.mark.parametrize(("action", "time"), [("commitInfo", "timestamp"), ("add", "modificationTime")])
def test_when_a_delta_table_is_compacted_then_its_age_is_that_of_the_last_write(tmp_path, action, time):
    from deltalake import DeltaTable, write_deltalake

    shop, table = Shop(tmp_path), tmp_path / "delta"
    for day in (0, 1):
        write_deltalake(table, pa.Table.from_pandas(shop.sales(day)), mode="append")
    log = table / "_delta_log" / f"{1:020d}.json"
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    next(each for each in actions if action in each)[action][time] = 1000 * WEEK_AGO
    log.write_text("\n".join(map(json.dumps, actions)))
    DeltaTable(table).optimize.compact()
    assert fingerprint(shop.job({"sales": str(table)}).data).newest == WEEK_AGO


def test_when_an_iceberg_table_is_compacted_then_its_age_is_that_of_the_last_write(tmp_path):
    snapshots = [
        {
            "snapshot-id": n,
            "parent-snapshot-id": n - 1,
            "timestamp-ms": 1000 * n,
            "summary": {"operation": how},
        }
        for n, how in enumerate(["append", "overwrite", "replace", "replace", "append"])
    ]
    (file := tmp_path / "v3.metadata.json").write_text(
        json.dumps({"current-snapshot-id": 3, "snapshots": snapshots})
    )
    assert last_change(str(tmp_path), Snapshot(str(file), "", [])) == 1
