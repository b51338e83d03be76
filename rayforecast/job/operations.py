"""The `cluster` and `publish` sections."""

from pydantic import Field

from rayforecast.job.section import Section


class ClusterSpec(Section):
    """What the job asks of Ray."""

    workers: int | None = Field(None, ge=1, description="Training workers. Default: what the cluster has.")


class PublishSpec(Section):
    """The checks before a run is published, and how long runs are kept."""
