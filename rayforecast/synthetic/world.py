"""What all items of a synthetic chain share: its calendar, its stores and an epidemic.

S is stores, R states, and T the days of the history and the horizon.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.signal import lfilter

LAST_DAY = np.datetime64("2025-06-29")
"""Every history ends here, so a seed always gives the same files."""
HOLIDAYS = ("01-01", "02-14", "03-17", "05-01", "06-01", "07-04", "09-01", "10-31", "11-27", "12-24")
STORES_PER_STATE = 8
MAX_STATES = 12
SHOCK_LAG = 3
"""Days from reported cases to their effect on sales."""


@dataclass(frozen=True)
class World:
    days: int
    """The length of the history."""
    dates: np.ndarray
    """[T]"""
    holiday: np.ndarray
    """bool [T]"""
    state: np.ndarray
    """int [S]"""
    position: np.ndarray
    """[S, 2]: latitude and longitude."""
    size: np.ndarray
    """[S]: sales relative to a usual store."""
    footfall: np.ndarray
    """[R, days]: a factor that neighbouring stores share, as weather would be."""
    cases: np.ndarray
    """int [R, days]"""
    alarm: np.ndarray
    """[R, days], from 0 to 1: how far shoppers are reacting to the epidemic."""


def make_world(stores: int, days: int, horizon: int, rng: np.random.Generator) -> World:
    dates = LAST_DAY + np.arange(1 - days, horizon + 1)
    states = min(-(-stores // STORES_PER_STATE), MAX_STATES)
    state = np.arange(stores) % states
    centres = rng.uniform((36, -104), (44, -88), (states, 2))
    waves = _waves(states, days + SHOCK_LAG, rng)
    return World(
        days=days,
        dates=dates,
        holiday=np.array([str(day)[5:] in HOLIDAYS for day in dates]),
        state=state,
        position=centres[state] + rng.normal(0, 0.4, (stores, 2)),
        size=rng.lognormal(0, 0.35, stores),
        footfall=np.exp(wander(rng, (states, days), memory=0.7, step=0.04)),
        cases=rng.poisson(2 + 800 * waves[:, SHOCK_LAG:]),
        alarm=waves[:, :days],
    )


def wander(rng: np.random.Generator, shape: tuple[int, int], memory: float, step: float) -> np.ndarray:
    """AR(1) paths along the last axis. With `memory` near 1, they are like random walks over a few months."""
    return lfilter([1], [1, -memory], rng.normal(0, step, shape))


def _waves(states: int, days: int, rng: np.random.Generator) -> np.ndarray:
    """Two waves, which reach each state on a different day. The second is still passing at the cutoff."""
    peaks = np.array([0.45, 0.97]) * days + rng.normal(0, 3, (states, 2))
    heights = np.array([1, 0.6]) * rng.uniform(0.7, 1, (states, 2))
    return (heights[..., None] * np.exp(-0.5 * ((np.arange(days) - peaks[..., None]) / 8) ** 2)).max(axis=1)


def labels(prefix: str, numbers: np.ndarray, digits: int = 3) -> pa.Array:
    """`S001`, `S002` and so on, for numbers from 0."""
    padded = pc.utf8_lpad(pa.array(numbers + 1).cast(pa.string()), digits, "0")
    return pc.binary_join_element_wise(prefix, padded, "")


def world_tables(world: World) -> dict[str, pa.Table]:
    states = len(world.cases)
    stores = {
        "store": labels("S", np.arange(len(world.state))),
        "state": labels("R", world.state, 2),
        "latitude": world.position[:, 0].round(4),
        "longitude": world.position[:, 1].round(4),
    }
    epidemic = {
        "state": labels("R", np.repeat(np.arange(states), world.days), 2),
        "date": np.tile(world.dates[: world.days], states),
        "new_cases": world.cases.ravel(),
    }
    calendar = {"date": world.dates, "holiday": world.holiday}
    return {"stores": pa.table(stores), "calendar": pa.table(calendar), "epidemic": pa.table(epidemic)}
