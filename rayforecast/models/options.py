"""What models' options have in common, and what a model may need. A job file is checked without torch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from pydantic import Field, model_validator

from rayforecast.panel.roles import Roles
from rayforecast.section import Section

if TYPE_CHECKING:
    from rayforecast.panel.timeline import Timeline


@dataclass(frozen=True)
class Blocks:
    """Blocks of related series, and the co-integrated subsets within them."""

    size: int
    window: int
    stride: int


@dataclass(frozen=True)
class Grid:
    """Maps of `cells` x `cells`, each `cell` standard deviations wide, slid by each of `offsets` cells."""

    cells: int
    cell: float
    offsets: tuple[float, ...]


@dataclass(frozen=True)
class Pretrained:
    """Weights that were learnt elsewhere. Options that ask for them have a field named `revision`."""

    source: str
    """A name on the Hugging Face Hub, or the absolute path of a folder."""
    revision: str | None
    library: str
    """The module that reads them, which the extra of the model's name installs."""


@dataclass(frozen=True)
class Needs:
    """What the pipeline must prepare for a model. It does so without knowing which model asks."""

    training: bool = False
    """It learns across series before it forecasts, so it needs history, and encodings of the columns."""
    totals: bool = False
    """It reads the sales and the mean covariates of each series' group."""
    accelerator: bool = False
    """It gains from a GPU. Where there is one, it forecasts in long-lived actors."""
    parents: bool = False
    """It reads the sales of each series' categories and brand."""
    plans: bool = False
    """It reads the prices and promotions of each series' neighbours."""
    corrects: bool = False
    """It reads the fallback model's forecasts of its maps, and gives a factor for them."""
    whole_shard: bool = False
    """It learns from all the series that it is given, so it must be given a whole shard."""
    blocks: Blocks | None = None
    grid: Grid | None = None
    """Its rows are the cells of maps. Each cell's forecast is then shared among the cell's series."""
    pretrained: Pretrained | None = None


class ModelOptions(Section):
    """The options of a model that has none."""

    SPACE: ClassVar[dict[str, Any]] = {}
    """The ranges that `rayforecast tune` searches."""
    BEFORE: ClassVar[dict[str, Any]] = {}
    """For each option that some stored models lack, the value that builds them as they were."""

    def needs(self) -> Needs:
        return Needs()

    def lacks(self, spec: Roles) -> str | None:
        """What must be added before this model can run, such as a job key."""
        return None

    def periods_read(self) -> int:
        """The history that the model reads, if that can be more than a year of days."""
        return 0

    def seconds_a_series(self, spec: Roles, timeline: Timeline) -> float:
        """Roughly what one forecast costs on a CPU core, if it is so much that `auto` must weigh it."""
        return 0

    def cheaper(self, spec: Roles, timeline: Timeline, seconds: float) -> dict[str, Any] | None:
        """Changes to these options that bring `seconds_a_series` down to `seconds`, if any can."""
        return None


class NetworkOptions(ModelOptions):
    """A subclass gives its own defaults, its `PAPER` preset, its `ABLATIONS` and its `SPACE` for tuning."""

    PAPER: ClassVar[dict[str, Any]] = {}
    ABLATIONS: ClassVar[dict[str, dict[str, Any]]] = {}
    SPACE: ClassVar[dict[str, Any]] = {
        "width": [32, 48, 64],
        "learning_rate": {"low": 1e-3, "high": 3e-2, "log": True},
    }
    EFFORT: ClassVar[float] = 1.0
    """Its default steps, as a share of what the size of the data calls for."""

    preset: Literal["default", "paper"] = Field("default", description="The values of options left unset.")
    context: int = Field(28, ge=2, le=1024, description="Periods that the network reads one by one.")
    width: int = Field(32, ge=2, le=4096, description="The size of the hidden state.")
    dropout: float = Field(0.0, ge=0, lt=1, description="The share of activations dropped in training.")
    loss: Literal["deviance", "mse", "l1"] = Field(
        "deviance", description="Poisson deviance with pinball loss, or a point loss with residual quantiles."
    )
    batch_size: int = Field(256, ge=1, le=65536, description="Blocks in a step, over all workers.")
    optimiser: Literal["muon", "adam"] = Field("muon", description="`muon` leaves Adam the non-matrices.")
    learning_rate: float = Field(0.012, gt=0, le=1, description="The peak of the schedule.")
    schedule: Literal["linear", "constant", "warmup"] = Field(
        "linear", description="Linear decay, none, or the warm-up and inverse square root of Vaswani et al."
    )
    weight_decay: float = Field(0.15, ge=0, description="Decoupled with `muon`; an L2 penalty with `adam`.")

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, values: Any) -> Any:
        return (
            {**cls.PAPER, **values}
            if isinstance(values, dict) and values.get("preset") == "paper"
            else values
        )

    def needs(self) -> Needs:
        return Needs(training=True, totals=True, accelerator=True)

    def periods_read(self) -> int:
        return self.context


def check_heads(width: int, heads: int) -> None:
    if width % heads:
        raise ValueError(f"width ({width}) must be a multiple of heads ({heads}).")
