import pandas as pd
import pytest

from rayforecast.errors import JobError
from rayforecast.job.schema import Job

YEAR = "date,item,units 2021-01-04,a,1 2021-12-27,a,1"


def named(row):
    return {f"{day:%m-%d}": label for day, label in row.items() if label != "none"}


def test_a_region_gives_public_holidays_and_shopping_days(shop):
    data = shop.ingest(YEAR, holidays="us-ca")
    days = named(data["holidays"].loc["a"])
    assert days.items() >= {
        ("03-31", "Cesar Chavez Day"),
        ("04-04", "Easter Sunday"),
        ("05-09", "Mother's Day"),
        ("06-20", "Father's Day"),
        ("07-04", "Independence Day"),
        ("07-05", "Day off in lieu"),
        ("11-26", "Black Friday"),
        ("11-29", "Cyber Monday"),
        ("12-24", "Christmas Eve"),
    }
    assert data.dataset.label_columns == ["holidays"]


@pytest.mark.parametrize(
    ("region", "kept", "ordinary"),
    [
        ("GB", {"04-05": "Easter Monday", "08-30": "Late Summer Bank Holiday"}, ["03-17", "08-02"]),
        ("GB-SCT", {"08-02": "Summer Bank Holiday"}, ["04-05", "08-30"]),
        ("CA", {"05-24": "Victoria Day", "10-11": "Thanksgiving Day", "12-26": "Boxing Day"}, ["06-24"]),
        ("CA-NS", {"10-11": "Thanksgiving Day", "12-26": "Boxing Day"}, []),
        ("SE", {"06-25": "Midsummer Eve", "06-26": "Midsummer Day"}, ["06-18", "06-27"]),
        ("CH", {"04-05": "Easter Monday"}, ["03-19"]),
        ("AU", {"06-14": "Queen's Birthday"}, ["11-02"]),
        ("BR", {"02-16": "Carnival"}, ["07-09"]),
    ],
)
def test_when_most_shops_keep_a_day_that_is_not_national_then_it_is_labelled(shop, region, kept, ordinary):
    days = named(shop.ingest(YEAR, holidays=region)["holidays"].loc["a"])
    assert days.items() >= kept.items() and not days.keys() & set(ordinary)


def test_each_store_has_its_own_calendar_which_is_stored_once(shop):
    sales = " ".join([YEAR, *(f"2021-01-04,{item},1" for item in "bcd")])
    places = {"places": "item,region a,GB b,GB c,SE d,"}
    data = shop.ingest(sales, places, frequency="week", holidays={"column": "region"})
    assert named(data["holidays"].loc["a"])["03-08"] == "Mother's Day"
    assert named(data["holidays"].loc["c"])["05-24"] == "Mother's Day"
    assert named(data["holidays"].loc["c"])["12-20"] == "Christmas Day"
    assert not named(data["holidays"].loc["d"])
    assert len(data.panels[0].known["holidays"].values) == 3
    assert "1 series have no 'region'" in data.warnings


def test_an_unknown_region_is_refused_with_a_suggestion(shop):
    with pytest.raises(JobError, match="Did you mean DE"):
        shop.job(YEAR, holidays="Germny")
    with pytest.raises(JobError, match=r"US has no region 'CAL'. Did you mean 'US-"):
        shop.job(YEAR, holidays="US-CAL")
    places = {"places": "item,region a,Narnia"}
    assert "no calendar for 'Narnia'" in shop.refusal(YEAR, places, holidays={"column": "region"})


def test_a_resolved_job_reads_back_the_same(shop):
    job = shop.job(YEAR, holidays="FR", known=["price"])
    assert job.data.known == ["price", "holidays"]
    assert Job.model_validate(job.model_dump(mode="json")) == job


@pytest.mark.parametrize(("frequency", "stamp"), [("week", "03-29"), ("month", "04-01")])
def test_a_period_keeps_a_holiday_on_any_of_its_days(shop, frequency, stamp):
    days = pd.DataFrame({"date": pd.date_range("2021-02-01", "2021-12-31")})
    calendar = days.assign(kind=days.date.dt.day_of_week.map(lambda day: "weekend" if day > 4 else "workday"))
    calendar.loc[calendar.date == "2021-04-02", "kind"] = "feast"
    sales = days.assign(item="a", units=1).query("date <= '2021-10-31'")
    kinds = named(
        shop.ingest(sales, {"days": calendar}, frequency=frequency, known=["kind"])["kind"].loc["a"]
    )
    assert [day for day, kind in kinds.items() if kind == "feast"] == [stamp]
