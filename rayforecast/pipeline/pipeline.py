"""The stages of a job, a method each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from rayforecast.data.ingest.stage import Inputs, fingerprint, ingest
from rayforecast.effects.calendar.adjustment import RetailCalendar
from rayforecast.effects.calendar.patterns import PARTS
from rayforecast.effects.chain import EffectChain
from rayforecast.effects.cross.response import CrossEffects
from rayforecast.errors import DataError
from rayforecast.forecasting.aggregates.pretrained import PretrainedLevels
from rayforecast.forecasting.aggregates.stage import LevelFit, Levels, SeriesMeans, forecast_levels
from rayforecast.forecasting.backtest import Backtest, run_backtest
from rayforecast.forecasting.ensemble.blend import BLEND, Blend
from rayforecast.forecasting.estimate_store import FOLDER as ESTIMATES
from rayforecast.forecasting.estimate_store import EstimateStore, is_fresh, keeps_estimates
from rayforecast.forecasting.inference import Inference, forecast_series
from rayforecast.forecasting.members import Members
from rayforecast.forecasting.scoring import BacktestForecasts, Scored, score_backtest
from rayforecast.forecasting.stored import Ensemble, Learnt, roles
from rayforecast.forecasting.update import updated
from rayforecast.job.schema import Job
from rayforecast.models.options import Needs
from rayforecast.models.registry import AUTO, REFERENCE
from rayforecast.panel.dataset import Dataset
from rayforecast.pipeline.checkpoints import Stages
from rayforecast.pipeline.provenance import Provenance
from rayforecast.pipeline.selection import Selection
from rayforecast.planning.drivers import Drivers, explain_forecasts
from rayforecast.planning.lead_times import check_lead_times
from rayforecast.planning.orders.stock import Stock, read_stock
from rayforecast.platform.runtime.workers import Workers
from rayforecast.platform.storage.contents import check_contents, record_contents
from rayforecast.platform.storage.folder import Folder
from rayforecast.relations.prepared import Relations, prepare_relations
from rayforecast.training.plan import Split
from rayforecast.training.stage import Trained, fit_models, quantile_levels


@dataclass(frozen=True)
class Pipeline:
    job: Job
    inputs: Inputs
    stages: Stages
    workers: Workers

    def ingest(self, history: int | None = None) -> Dataset:
        def work(folder: Folder) -> Dataset:
            job = self.inputs.pin(self.job)
            dataset = ingest(job, folder, self.workers, history, self.stages.output.cache / "pieces")
            if fingerprint(job.data).digest != self.inputs.digest:
                raise DataError(
                    "The input files changed while they were read. Run again once they are whole."
                )
            check_lead_times(job, dataset, self.workers)
            return dataset

        return self.stages.run("ingest", Dataset, work)

    def stock(self, dataset: Dataset) -> Stock | None:
        """It follows `ingest`, so that a bad row is found before any training."""
        if self.job.orders is None:
            return None
        work = partial(read_stock, self.job.data, self.job.orders, dataset, workers=self.workers)
        return self.stages.run("stock", Stock, work)

    def relate(self, dataset: Dataset, needs: dict[str, Needs], stored: Ensemble | None = None) -> Relations:
        """`stored` are the models that `predict` reuses."""
        spec, cache, frames = self.job.data, self.stages.output.cache, stored.frames if stored else None
        return self.stages.run(
            "relations",
            Relations,
            lambda folder: prepare_relations(dataset, spec, needs, folder, cache, self.workers, frames),
        )

    def estimates(self, dataset: Dataset, source: Provenance | None = None) -> EstimateStore | None:
        """Where this run keeps its estimates, or where the run of the models in `source` kept its own."""
        keys, cutoff = self.job.data.keys, dataset.timeline.cutoff
        if source is None or source.run is None:
            own = EstimateStore(self.stages.folder / ESTIMATES, keys, cutoff, cutoff, filling=True)
            return own if keeps_estimates(dataset) else None
        folder, learnt = self.stages.output.run_folder(source.run) / ESTIMATES, source.ensemble.cutoff
        usable = is_fresh(learnt, cutoff) and source.ensemble.roles == roles(self.job.data) and folder.names()
        return EstimateStore(folder, keys, learnt, cutoff, filling=False) if usable else None

    def effects(self, dataset: Dataset | None = None, source: Provenance | None = None) -> EffectChain:
        """`source` has the models, once there are any. With the `dataset`, estimates are kept or reused."""
        # Named alone, the reference model is the textbook's.
        without = self.job.effects.switched_off()
        if self.job.models == [REFERENCE] or PARTS.keys() <= set(without):
            cross = self.job.effects.cross and self.job.models != [REFERENCE]
            without = (RetailCalendar.name,) if cross else (RetailCalendar.name, CrossEffects.name)
        without = source.ensemble.without if source else without
        kept = self.estimates(dataset, source) if dataset else None
        return EffectChain(self.job.data, self.stages.folder / "effects", without, kept)

    def train(self, relations: Relations, selection: Selection, final: bool) -> Trained:
        names, periods = selection.models, selection.periods

        def work(folder: Folder) -> Trained:
            trained = fit_models(
                selection.job,
                relations,
                self.effects(relations.dataset),
                names,
                periods,
                folder,
                self.workers,
                final,
            )
            for files in models if learns else []:
                record_contents(files)
            return trained

        learns = any(self.job.options(name).needs().training for name in names)
        models = [self.model_files(which) for which in ("backtest", "final")]
        trained = self.stages.run("train", Trained, work) if learns else work(self.stages.folder)
        for files in models:
            check_contents(files)
        return trained

    def model_files(self, which: str) -> Folder:
        """Where training left the `backtest` or the `final` models."""
        return self.stages.folder / "train" / which

    def members(self, trained: Trained, relations: Relations, which: str) -> Members:
        return Members.of(
            trained.configs, self.model_files(which), relations, self.effects(relations.dataset)
        )

    def backtest(self, members: Members, periods: Split) -> Backtest:
        origins, quantiles = list(periods.origins), self.job.quantiles
        return self.stages.run(
            "backtest",
            Backtest,
            lambda folder: run_backtest(
                members,
                origins,
                quantiles,
                folder,
                self.workers,
                periods.overlapping,
                AUTO in self.job.models,
            ),
        )

    def update(self, members: Members, ensemble: Ensemble) -> Ensemble:
        work = partial(updated, ensemble, members, workers=self.workers)
        return ensemble.having(self.stages.run("update", Learnt, work))

    def forecast(self, members: Members, blend: Blend) -> Inference:
        return self.stages.run(
            "forecast", Inference, lambda folder: forecast_series(members, blend, folder, self.workers)
        )

    def explain(self, members: Members, blend: Blend, inference: Inference) -> Drivers | None:
        def work(folder: Folder) -> Drivers:
            return explain_forecasts(members, blend, inference, self.job.explain, folder, self.workers)

        return self.stages.run("explain", Drivers, work) if self.job.explain else None

    def reconcile(
        self,
        members: Members,
        blend: Blend,
        inference: Inference | None,
        backtest: Backtest | None,
        fit: LevelFit | None,
    ) -> Levels:
        """Without `inference`, only the backtest's origins are of use."""
        dataset, pretrained = members.relations.dataset, PretrainedLevels.among(members)
        job, origins = self.job, [*(backtest.origins if backtest else []), dataset.timeline.length]
        # One model's forecasts are published as they are, unless the job asks for levels.
        direct = job.reconcile == "direct" and bool(job.aggregates or blend.name == BLEND)
        means = partial(_means, backtest, inference)
        return self.stages.run(
            "levels",
            Levels,
            lambda folder: forecast_levels(
                job, dataset, folder, self.workers, origins, means, fit, direct, pretrained
            ),
        )

    def score(self, tested: BacktestForecasts) -> Scored:
        levels = quantile_levels(self.job)
        return self.stages.run(
            "score", Scored, lambda folder: score_backtest(tested, levels, folder, self.workers)
        )


def _means(backtest: Backtest | None, inference: Inference | None, shard: int) -> list[SeriesMeans]:
    found = [backtest.read(shard, origin) for origin in backtest.origins] if backtest else []
    found.append(inference.read(shard) if inference else found[-1])
    return [SeriesMeans(each.base.mean, each.factors) for each in found]
