"""The errors that a user can act on, each with the exit status of its command."""


class RayforecastError(Exception):
    """A failure with a known cause. The message names it and the remedy."""

    exit_status = 1


class JobError(RayforecastError):
    """The job file is wrong, or asks for what the cluster or the stored run cannot give."""

    exit_status = 2


class ModelUnavailable(JobError):
    """A pretrained model's library or files cannot be had. `reason` reads on from the model's name."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(name, reason)
        self.name, self.reason = name, reason

    def __str__(self) -> str:
        return f"{self.name} {self.reason}."


class DataError(RayforecastError):
    """The input files are wrong or ambiguous."""

    exit_status = 2


class PublishRefused(RayforecastError):
    """A publishing check failed. The run is kept for inspection and `latest.json` is unchanged."""

    exit_status = 3


class StorageError(RayforecastError):
    """Storage could not be read or written."""


class Damaged(StorageError, ValueError):
    """A file that this program stored is no longer as it was written."""

    @classmethod
    def at(cls, uri: str, cause: Exception) -> "Damaged":
        return cls(
            f"What was stored in {uri} is missing or damaged ({cause}). Restore it, choose another run, or "
            "make a new one with `rayforecast run`."
        )
