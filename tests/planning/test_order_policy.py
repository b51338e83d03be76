import numpy as np
import pytest
from scipy import stats

from rayforecast.forecasting.ensemble.sums import SumEvidence, SumFit, Sums
from rayforecast.models.forecast import Forecast
from rayforecast.planning.orders import policy
from rayforecast.planning.orders.paths import PATHS, WEIGHTS, DemandAhead
from rayforecast.planning.orders.table import decide


def sums_of(means, whole=True, certain=0):
    means = np.array(means, np.float32)
    band = np.maximum(means[..., None] + 1.6 * np.sqrt(means[..., None]) * [-1, 1], 0)
    past = np.random.default_rng(0).poisson(means.mean(axis=1, keepdims=True), (len(means), 60)).astype(float)
    return Sums(Forecast(means, band), np.zeros_like(means) + certain, past, 8, whole, {})


def decided(sums, arriving=0, listed=True, **numbers):
    shape = sums.mean.shape
    stock = {name: np.broadcast_to(np.array(each, float), shape[:1]) for name, each in numbers.items()}
    return decide(sums, stock | {"arriving": np.zeros(shape) + arriving}, np.ones(shape, bool) & listed)


def lived(on_hand, due, demand, lead, order):
    """One series' shelf, period by period: its stock at arrival, and the review's units left and lost."""
    stock, left, lost = np.full(PATHS, on_hand), 0, 0
    for step, wanted in enumerate(demand):
        if step == lead:
            at_arrival, stock = stock, stock + order
        sold = np.minimum(stock + due[step], wanted)
        stock = stock + due[step] - sold
        if step >= lead:
            left, lost = left + stock, lost + wanted - sold
    return at_arrival, left, lost


@pytest.mark.parametrize(("lead", "review"), [(0, 1), (0, 3), (2, 1), (3, 4)])
def test_when_every_order_is_tried_on_a_shelf_then_none_is_better_than_the_one_chosen(lead, review):
    random, count, steps = np.random.default_rng(lead), 8, lead + review
    sums = sums_of(random.uniform(0.5, 1.5, (count, steps)) * np.geomspace(0.3, 8, count)[:, None])
    on_hand = random.integers(0, 6, count) * 1.0
    due = random.integers(0, 8, (count, steps)) * (random.random((count, steps)) < 0.3)
    given = {"on_hand": on_hand, "lead_time": lead, "review": review, "arriving": due}
    order, _, _, chance = decided(sums, service_level=0.9, **given)
    demand = np.concatenate(
        [np.diff(each, axis=0, prepend=0) for each in DemandAhead.of(sums, lead, review).draw()]
    )
    assert (demand >= 0).all() and (demand % 1 == 0).all()
    before, during = demand[:lead].cumsum(axis=0), demand[lead:].cumsum(axis=0)
    stock = policy.stock_after(np.vstack([on_hand, due.T[:lead]]).cumsum(axis=0), before)
    costs = policy.Review.of(stock, due.T[lead:].cumsum(axis=0), during).cost(np.full(count, 3.0), 0.2, 1)
    for row in range(count):
        tried = [lived(on_hand[row], due[row], demand[:, row], lead, each) for each in range(90)]
        served = np.array([WEIGHTS @ (lost == 0) for *_, lost in tried])
        assert order[row] == np.argmax(served >= 0.9)
        assert chance[row] == pytest.approx(served[int(order[row])], abs=1e-5)
        assert stock[row].tolist() == tried[0][0].tolist()
        assert costs[row] == pytest.approx(WEIGHTS @ (0.2 * tried[3][1] + tried[3][2]), rel=1e-4)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_when_stock_outlasts_the_lead_time_then_the_order_tops_up_to_the_quantile_of_the_sum(level):
    sums = sums_of([[200] * 7], whole=False)
    order, demand, at_arrival, _ = decided(sums, on_hand=900, lead_time=2, review=5, service_level=level)
    assert order + 900 == pytest.approx(sums.uncertain(slice(0, 7), [level])[:, 0], rel=0.02)
    assert (demand, at_arrival) == (pytest.approx(1000), pytest.approx(500))


def test_when_the_shelf_is_empty_then_the_sales_lost_before_the_delivery_are_not_ordered():
    sums = sums_of([[200] * 7], whole=False)
    order, _, at_arrival, _ = decided(sums, on_hand=0, lead_time=5, review=2, service_level=0.9)
    assert order == pytest.approx(sums.uncertain(slice(5, 7), [0.9])[:, 0], rel=0.01)
    assert at_arrival == 0


def test_when_an_open_order_comes_late_in_the_review_then_the_days_before_it_are_still_covered():
    given = {"on_hand": 0, "lead_time": 0, "review": 4, "service_level": 0.9}
    early, late = decided(sums_of([[50] * 4] * 2), arriving=[[999, 0, 0, 0], [0, 0, 0, 999]], **given)[0]
    assert early == 0
    assert 150 < late < 200


def test_when_units_are_certain_then_they_add_no_safety_stock():
    sums = sums_of([[5] * 3] * 2, certain=np.float32([[0, 0, 0], [0, 0, 900]]))
    sums.past[1] = sums.past[0]
    plain, added = decided(sums, on_hand=9, lead_time=1, review=2, service_level=0.95)[0]
    assert added == plain + 900


@pytest.mark.parametrize("aim", [{"service_level": 0.9}, {"holding_cost": 0.05, "shortage_cost": 1}])
@pytest.mark.parametrize("whole", [True, False])
def test_when_there_are_packs_and_minimums_then_orders_keep_to_them_and_fall_as_stock_rises(aim, whole):
    random = np.random.default_rng(0)
    rate, pack, minimum = (
        random.choice(each, 30).repeat(10) for each in ([1, 6, 40], [0, 4, 2.5], [0, 7, 30])
    )
    on_hand = np.rint(np.tile(np.arange(10), 30) * rate)
    sums = sums_of(rate[:, None] * np.ones(4), whole)
    sums.past[:] = rate[:, None]
    order, *_, chance = decided(
        sums, on_hand=on_hand, lead_time=2, review=2, pack=pack, minimum=minimum, **aim
    )
    assert (order[pack > 0] % pack[pack > 0] == 0).all()
    assert ((order == 0) | (order >= minimum)).all()
    assert (np.diff(order.reshape(30, 10)) <= 0.01).all()
    assert 0.2 < (order > 0).mean() < 0.9
    assert (chance >= aim.get("service_level", 0)).all()


def test_when_a_pack_lasts_many_reviews_then_it_is_ordered_only_if_it_pays_over_its_life():
    """Doing without costs 2 a period. A pack of 14 costs about 1.3 a period to hold, and one of 60, 6."""
    given = {"on_hand": 0, "lead_time": 0, "review": 1, "holding_cost": 0.2, "shortage_cost": 1}
    assert decided(sums_of([[2], [2]]), pack=[14, 60], **given)[0].tolist() == [14, 0]


def test_when_gamma_quantiles_are_interpolated_then_they_are_those_of_scipy():
    mean, levels = np.full(300, 50.0), [0.02, 0.5, 0.98]
    evidence = SumEvidence(mean, np.geomspace(0.5, 300, 300), np.zeros((300, 7)))
    shape = np.square(mean / evidence.independent)[:, None]
    exact = stats.gamma.ppf(levels, shape, scale=50 / shape)
    assert (
        np.abs(SumFit().quantiles(evidence, levels, False) - exact) < 2e-3 * evidence.independent[:, None]
    ).all()


def test_when_there_is_no_lead_time_then_costs_give_the_newsvendors_quantile():
    sums, costs = sums_of([[200] * 3], whole=False), {"holding_cost": 1, "shortage_cost": 9}
    at_once = decided(sums, on_hand=0, lead_time=0, review=1, **costs)
    assert at_once[0] == pytest.approx(sums.uncertain(slice(0, 1), [0.9])[:, 0], rel=0.005)
    assert decided(sums, on_hand=400, lead_time=2, review=1, **costs)[3] < 0.87, "a spare unit stays longer"
