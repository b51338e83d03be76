"""The models by name. A network is imported only when it is built."""

from __future__ import annotations

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from rayforecast.models.options import NetworkOptions

AUTO = "auto"
BASELINES = ("seasonal_naive", "ets", "croston")
FALLBACK = "ets"
"""Forecasts the series that a network cannot."""
REFERENCE = "seasonal_naive"
"""What accuracy is reported against."""


@dataclass(frozen=True)
class Entry:
    """Where a network's two classes are, as `module:name`."""

    options: str
    network: str


def _built_in(folder: str, name: str) -> Entry:
    package = f"rayforecast.models.{folder}"
    return Entry(f"{package}.options:{name}Options", f"{package}.network:{name}")


NETWORKS = {
    "transformer": _built_in("transformer", "Transformer"),
    "pcan": _built_in("pcan", "PCAN"),
    "sdpanet": _built_in("sdpanet", "SDPANet"),
    "stanet": _built_in("stanet", "STANet"),
    "asfc": _built_in("asfc", "ASFC"),
}


def options_class(name: str) -> type[NetworkOptions]:
    return resolve_name(NETWORKS[name].options)


def network_class(name: str) -> Any:
    return resolve_name(NETWORKS[name].network)


def baseline(name: str) -> Any:
    """A function of `(sales, season, horizon, levels)` that returns a `Forecast`."""
    return resolve_name(f"rayforecast.models.baselines.{name}:forecast")
