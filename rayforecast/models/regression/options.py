"""What `regression` needs. It has no options."""

from __future__ import annotations

from rayforecast.models.options import ModelOptions, Needs
from rayforecast.panel.roles import Roles

DAYS, LONGER_YEARS = 728, 4
"""The history that is read, of daily sales and of others."""


class RegressionOptions(ModelOptions):
    def needs(self) -> Needs:
        return Needs(whole_shard=True)

    def periods_read(self) -> int:
        return DAYS

    def lacks(self, spec: Roles) -> str | None:
        return None if spec.known or spec.holidays else "data.known"
