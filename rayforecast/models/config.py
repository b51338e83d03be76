"""All that is needed to build a model again, apart from what it learnt."""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel

from rayforecast.models.options import ModelOptions, Needs
from rayforecast.models.registry import MODELS, options_class
from rayforecast.panel.encoding import Encoding
from rayforecast.panel.frequency import Frequency
from rayforecast.panel.linked import LinkedPanel
from rayforecast.panel.neighbours import USUAL_YEARS, NeighbourPlans
from rayforecast.panel.windows import Windows


class ModelConfig(BaseModel):
    """Every option is written out, so that a later change of a default leaves a stored model alone."""

    name: str
    options: dict[str, Any]
    encoding: Encoding
    levels: tuple[float, ...]
    """The quantile levels that it forecasts."""

    @classmethod
    def plain(cls, name: str, frequency: Frequency, horizon: int, levels: tuple[float, ...]) -> ModelConfig:
        """With default options, and no column encoded: enough for a model that is not trained."""
        encoding = Encoding(frequency=frequency, horizon=horizon, cycles=1, yearly=False)
        return cls(name=name, options={}, encoding=encoding, levels=levels)

    @property
    def settings(self) -> Any:
        """The options, as an instance of the model's own options class."""
        kind = options_class(self.name)
        return kind(**kind.BEFORE | self.options)

    @property
    def needs(self) -> Needs:
        settings: ModelOptions = self.settings
        return settings.needs()

    @property
    def periods_read(self) -> int:
        """Of the history, by a forecast from its end. No model reads less than a year."""
        year, needs, own = self.encoding.frequency.year, self.needs, self.settings.periods_read()
        if needs.grid:
            return 2 * year + own  # The baseline that it corrects is fitted again at many origins.
        before = self.encoding.horizon + round(USUAL_YEARS * year) if needs.plans else 0
        return max(year, self.encoding.lookback, own + before)

    def windows(self, linked: LinkedPanel, since: int = 0) -> Windows:
        """What a network reads of a panel, at origins from `since` on."""
        context = self.settings.context
        plans = NeighbourPlans(linked, self.encoding, context, since) if self.needs.plans else None
        return Windows(linked, self.encoding, context, plans)

    @property
    def file(self) -> str | None:
        """The name of the file that holds what the model learnt, if it has one."""
        suffix = MODELS[self.name].suffix
        return suffix and f"{self.name}.{suffix}"
