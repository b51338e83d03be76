"""What `pooled` needs. It has no options."""

from __future__ import annotations

from rayforecast.models.options import ModelOptions, Needs


class PooledOptions(ModelOptions):
    def needs(self) -> Needs:
        return Needs(totals=True, whole_shard=True)
