import pytest

from rayforecast.cli import main
from rayforecast.platform.storage.runs import Output

pytestmark = pytest.mark.ray


def test_when_job_sales_and_output_are_all_on_s3_then_the_smoke_test_publishes(ray_workers, s3):
    chain = s3.folder()
    assert main(["demo", chain.uri, "--set", "train.steps=12"]) == 0
    output = Output((chain / "forecasts").uri)
    forecasts = output.run_folder(output.latest()) / "forecasts"
    rows = forecasts.read_table("part-00000.parquet").to_pandas()
    sales = (chain / "sales").read_table("part-00000.parquet").to_pandas()
    assert set(rows.groupby(["store", "item"]).size()) == {14}
    launches = rows["model"] == "launch"
    assert launches.any()
    assert set(rows[~launches].groupby(["store", "item"]).groups) == set(
        sales.groupby(["store", "item"]).groups
    )
    assert "transformer" in set(rows["model"])
    assert s3.files(output.work) == []
