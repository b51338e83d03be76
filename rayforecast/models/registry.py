"""The models by name. A model's code is imported only when it is built."""

from __future__ import annotations

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from rayforecast.models.options import ModelOptions

AUTO = "auto"
FALLBACK = "ets"
"""Forecasts the series that other models cannot."""
REFERENCE = "seasonal_naive"
"""What accuracy is reported against."""


@dataclass(frozen=True)
class Entry:
    """Classes are named as `module:Class`, within this package."""

    model: str
    options: str = "options:ModelOptions"
    suffix: str | None = None
    """That of the file in which the model saves what it learnt."""
    auto: bool = True
    """Whether `models: [auto]` tries it."""
    network: str | None = None
    """The torch module, for a model that the shared training loop fits."""
    on_days: bool = True
    """Whether `auto` also tries it on daily sales."""
    standing: tuple[float, float] = (1, 1)
    """Its weight before any backtest, on days and on longer periods, from its record on public sales."""
    cost: int = 0
    """Ranks what its forecasts cost. At 0 they cost so little that only a large job drops it."""


def _network(network: str, options: str = "options:NetworkOptions", auto: bool = True) -> Entry:
    return Entry(
        "network_model:NetworkModel", options, "safetensors", auto, network, standing=(1, 0.5), cost=2
    )


MODELS = {
    "transformer": _network("transformer.network:Transformer", "transformer.options:TransformerOptions"),
    "pcan": _network("pcan.network:PCAN", "pcan.options:PCANOptions"),
    "sdpanet": _network("sdpanet.network:SDPANet", "sdpanet.options:SDPANetOptions"),
    "stanet": _network("stanet.network:STANet", "stanet.options:STANetOptions"),
    "asfc": _network("asfc.network:ASFC", "asfc.options:ASFCOptions", auto=False),
    "mlp": _network("mlp:MLP"),
    "lightgbm": Entry("trees.model:LightGBM", "trees.options:TreeOptions", "json", cost=1),
    "chronos": Entry("chronos.model:Chronos", "chronos.options:ChronosOptions", standing=(1.5, 2), cost=4),
    "pooled": Entry("pooled.model:Pooled", "pooled.options:PooledOptions", on_days=False),
    "regression": Entry("regression.model:OwnRegression", "regression.options:RegressionOptions", cost=3),
    "seasonal_naive": Entry("baselines.seasonal_naive:SeasonalNaive", standing=(0.1, 0.1)),
    "ets": Entry("baselines.ets:ETS", standing=(0.6, 1)),
    "croston": Entry("baselines.croston:Croston", standing=(0.2, 0.25)),
}
NETWORKS = [name for name, entry in MODELS.items() if entry.network]


def expand(names: list[str], daily: bool = False) -> list[str]:
    """A job's `models`, with `auto` spelt out."""
    tried = [name for name, entry in MODELS.items() if entry.auto and (entry.on_days or not daily)]
    return tried if AUTO in names else names


def standings(names: list[str], daily: bool) -> list[float]:
    return [MODELS[name].standing[not daily] for name in names]


def searchable() -> list[str]:
    """The models that declare ranges for `rayforecast tune`."""
    return [name for name in MODELS if options_class(name).SPACE]


def _resolve(path: str | None) -> Any:
    return resolve_name(f"{__package__}.{path}")


def options_class(name: str) -> type[ModelOptions]:
    return _resolve(MODELS[name].options)


def model_class(name: str) -> Any:
    return _resolve(MODELS[name].model)


def network_class(name: str) -> Any:
    return _resolve(MODELS[name].network)
