from dataclasses import replace

import numpy as np
import pytest

from rayforecast.models.options import Grid
from rayforecast.panel.panel import Covariate
from rayforecast.platform.storage.shards import shard_name, write_panel
from rayforecast.relations.maps import stage as grid_stage
from rayforecast.relations.maps.grid import coordinates, fit_frame
from rayforecast.relations.maps.stage import MAP, Maps
from tests.support.maps import GRID, HORIZON, Chain, random_chain

OFFSETS = [(0, 0), (0, 0.5), (0.5, 0), (0.5, 0.5)]


def naive_cell(point, frame, offset):
    """Counts the grid lines that lie south and west of the point."""
    place = []
    for value, centre, deviation, slide in zip(point, frame.centre, frame.deviation, offset, strict=True):
        lines = [(line - GRID.cells / 2 + slide) * GRID.cell for line in range(1, GRID.cells)]
        place.append(sum((value - centre) / deviation >= line for line in lines))
    return place[0] * GRID.cells + place[1]


def all_sales(maps):
    return np.concatenate([maps.read(shard).panel.sales for shard in range(len(maps.sizes))])


@pytest.mark.parametrize("seed", range(4))
def test_when_maps_are_built_then_each_offset_holds_exactly_the_stores_sales(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(grid_stage, "SHARD_CELLS", 32)
    chain = random_chain(tmp_path, seed, shards=1 + seed)
    maps = chain.maps()
    assert (maps.sizes, maps.unshifted) == ([32, 16] * 4, [0, 1])
    expected = np.full((4, 3, 16, 40), np.nan)
    for row, sales in zip(chain.panel.series.to_pylist(), chain.panel.sales, strict=True):
        for number, offset in enumerate(OFFSETS):
            cell = naive_cell((row["lat"], row["lon"]), maps.frame, offset)
            total = expected[number, maps.names.index(row["category"]), cell]
            total[:] = np.where(np.isnan(total), sales, total + np.nan_to_num(sales))
    np.testing.assert_array_equal(all_sales(maps), expected.reshape(-1, 40))
    assert not np.array_equal(expected[0], expected[3], equal_nan=True)
    linked = maps.read(2)
    np.testing.assert_array_equal(linked.total.values[linked.total.index[16]], np.nansum(expected[1, 1], 0))
    assert linked.blocks().shape == (2, 16)


@pytest.mark.ray
def test_when_ray_builds_the_maps_then_they_equal_the_serial_ones(tmp_path, ray_workers):
    chain = random_chain(tmp_path, 0)
    serial, parallel = chain.maps(), chain.maps(workers=ray_workers, name="ray")
    assert parallel.model_dump(exclude={"folder"}) == serial.model_dump(exclude={"folder"})
    np.testing.assert_array_equal(all_sales(parallel), all_sales(serial))


def test_when_a_frame_is_given_then_only_the_unshifted_maps_are_built_on_it(tmp_path):
    first = random_chain(tmp_path / "first", 0).maps()
    stored = Maps.model_validate_json(first.model_dump_json())
    assert stored == first
    later = random_chain(tmp_path / "later", 1).maps(frame=stored.frame)
    assert (later.frame, later.sizes, later.unshifted) == (first.frame, [48], [0])


@pytest.mark.parametrize(
    ("points", "occupied"),
    [
        ([(42, -93)], 1),
        ([(42.1, -93.3)] * 3, 1),
        ([(42.1, -93), (42.1, -92)], 2),
        ([(42, -93), (42.1, -93), (42, -93.1), (42.1, -93.1), (-33, 151)], 5),
    ],
    ids=["one store", "one spot", "one line", "one far away"],
)
def test_when_the_layout_is_odd_then_stores_lie_apart_within_their_cells_bounds(tmp_path, points, occupied):
    chain = Chain(tmp_path, points, np.ones((len(points), 9)))
    maps = chain.maps(Grid(8, 0.5, (0.0, 0.5)))
    assert np.nansum(all_sales(maps)) == 4 * 9 * len(points)
    cells = maps.read(0).panel.series
    assert np.count_nonzero(cells["stores"]) == np.sum(cells["stores"]) == occupied
    homes = cells.take(maps.locate(chain.panel.series, chain.spec))
    assert (coordinates(homes, ["south", "west"]) <= points).all()
    assert (coordinates(homes, ["north", "east"]) >= points).all()


def test_when_no_store_is_far_then_the_frame_is_the_mean_and_deviation_of_the_distinct_ones():
    stores = np.random.default_rng(0).uniform((40, -96), (43, -90), (50, 2))
    frame = fit_frame(np.concatenate([stores, stores[:5]]))
    np.testing.assert_allclose([frame.centre, frame.deviation], [stores.mean(0), stores.std(0)])


def test_when_a_store_lacks_coordinates_then_it_is_reported_and_on_no_map(tmp_path):
    chain = Chain(tmp_path, [(42, -93), (43, np.nan)], np.ones((2, 9)), shards=2)
    maps = chain.maps()
    assert "1 of 2 series have no coordinates, such as id='1'" in maps.warnings[0]
    assert maps.locate(chain.panel.series, chain.spec)[1] == -1
    assert np.nansum(maps.read(0).panel.sales) == 9


def test_when_no_store_has_coordinates_then_there_are_no_maps(tmp_path):
    maps = Chain(tmp_path, [(np.nan, np.nan)], np.ones((1, 9))).maps()
    assert (maps.sizes, maps.unshifted, len(maps.warnings)) == ([], [], 1)


def test_when_a_category_never_sells_then_its_map_is_dropped(tmp_path):
    maps = Chain(tmp_path, [(42, -93)] * 3, np.array([[0.0], [1], [2]]), ["idle", "gin", None]).maps()
    assert maps.names == ["", "gin"]
    assert maps.read(0).panel.series[MAP].to_pylist() == [""] * 16 + ["gin"] * 16


def test_when_a_period_is_unknown_then_the_series_earlier_mean_stands_in(tmp_path):
    sales = np.array([[np.nan, 2, 4, np.nan, np.nan, 90], [1, 1, 1, 1, np.nan, 1]])
    chain = Chain(tmp_path, [(42, -93)] * 2, sales, shards=2)
    maps = chain.maps()
    cell = maps.locate(chain.panel.series, chain.spec)[0]
    np.testing.assert_array_equal(maps.read(0).panel.sales[cell], [1, 3, 5, 4, np.nan, 91])


@pytest.mark.parametrize("shards", [1, 2, 4])
def test_when_columns_are_known_then_a_calendar_passes_and_numbers_are_averaged(tmp_path, shards):
    periods, own = 9 + HORIZON, np.arange(4, dtype=np.int32)
    holiday = (np.arange(periods, dtype=np.float32) % 2)[None]
    known = {
        "holiday": Covariate(holiday, 0 * own, ("no", "yes")),
        "price": Covariate(np.float32([[1], [2], [6], [11]]).repeat(periods, 1), own),
        "offer": Covariate(np.float32([[0], [1], [1], [2]]).repeat(periods, 1), own, ("a", "b", "c")),
    }
    sales = np.ones((4, 9))
    sales[0, :5] = np.nan
    chain = Chain(tmp_path, [(42, -93)] * 3 + [(43, -92)], sales, known=known, shards=shards)
    maps = chain.maps()
    linked, cells = maps.read(0), maps.locate(chain.panel.series, chain.spec)[2:]
    np.testing.assert_array_equal(linked.panel.known["holiday"].values, holiday)
    price, offer = (linked.panel.known[name] for name in ("price", "offer"))
    # The late series must not show at origin 5, whose horizon ends with period 7.
    np.testing.assert_array_equal(price.values[price.index[cells], 7:9], [[4, 3], [11, 11]])
    assert [offer.labels[int(code)] for code in offer.values[offer.index[cells], -1]] == ["b", "c"]
    assert list(linked.usual) == ["price"]
    assert linked.usual["price"].values[0, -1] == 5


def test_when_shards_number_their_labels_differently_then_the_maps_agree_on_them(tmp_path):
    chain = Chain(tmp_path, [(42, -93), (43, -92)], np.ones((2, 9)), shards=2)
    for shard, labels in enumerate([("fair", "sale"), ("sale",)]):
        column = Covariate(np.full((1, 9 + HORIZON), labels.index("sale"), "f4"), np.zeros(1, "i4"), labels)
        panel = replace(chain.panel.take(np.array([shard])), known={"event": column})
        write_panel(chain.root / "shards", shard_name(shard), panel)
    event = chain.maps().read(0).panel.known["event"]
    assert (event.labels, event.values.tolist()) == (("fair", "sale"), [[1] * (9 + HORIZON)])
