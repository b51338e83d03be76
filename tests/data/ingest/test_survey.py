import pandas as pd


def test_when_the_data_is_sound_then_the_survey_says_what_it_understood(shop):
    days = pd.date_range("2024-01-01", "2024-01-21")
    trading = days[(days.day_of_week != 5) & (days != "2024-01-10")]
    sales = pd.DataFrame({"date": trading, "item": "a", "units": 2})
    sales = pd.concat([sales, sales.tail(1).assign(item="b", units=-1)])
    tables = {"items": "item,size a,big", "heat": pd.DataFrame({"date": days[1:], "heat": 1.0})}
    found = shop.survey(sales, tables, static=["size"], observed=["heat"])

    facts = dict(found.facts)
    assert not found.problems and found.dataset.series == 2
    assert facts["Input"] == "3 files, 18 sales rows of history"
    assert facts["Series"] == "2 by item; 1 never sold"
    assert facts["History"] == "2024-01-01 to 2024-01-21, 21 days"
    assert facts["Forecast"] == "2024-01-22 to 2024-01-23, 2 days"
    assert facts["Sales"].startswith("34 in all")
    assert facts["Zeros"].startswith(f"{5 / 22:.1%} of 22 days")
    assert facts["Returns"] == "1 negative row; 1 negative period total counted as zero"
    assert facts["Nothing sold"] == "4 days: every Saturday, 2024-01-10"
    assert facts["Gaps"] == "heat: 0 filled, 1 masked"
    joins = [text for label, text in found.facts if label == "Join"]
    assert "on item: matches 1 of 2 series" in joins[0] and "on date: gives heat" in joins[1]
    assert found.warnings == found.dataset.warnings and len(found.warnings) == 3


def test_when_there_are_problems_in_every_round_then_all_are_listed_at_once(shop):
    tables = {
        "items": "item,size a,big a,tiny",
        "prices": "date,item,price 2024-01-01,a,1",
        "heat": "date,heat 2024-01-01,1 2024-01-01,2",
        "promos": "date,item,promo 2024-01-09,z,1",
    }
    keys = {"static": ["size", "colour"], "known": ["price", "promo"], "observed": ["heat"]}
    found = shop.survey("date,item,units 2024-01-01,a,1 2024-01-01,,1", tables, **keys)

    faults = ["'colour'", "is empty", "items.csv has dup", "ends on", "matches no series", "heat.csv has dup"]
    assert found.dataset is None and dict(found.facts)["Series"] == "1 by item"
    assert [sum(fault in problem for problem in found.problems) for fault in faults] == [1] * 6
    assert len(found.problems) == 6


def test_when_the_sales_cannot_be_read_then_side_tables_are_still_checked(shop):
    found = shop.survey("day,item,units 2024-01-01,a,1", {"heat": "date,heat ,1"}, observed=["heat"])
    assert found.dataset is None
    assert "no column 'date'" in found.problems[0] and "heat.csv" in found.problems[1]
