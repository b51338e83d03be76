"""The commands. Each imports what is heavy only once its job has proved valid."""

import shlex
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer
from pydantic import ValidationError
from typer import Argument, Option

from rayforecast.api import changes_location, load
from rayforecast.cli import listings, screen
from rayforecast.cli.accuracy import show_accuracy
from rayforecast.cli.summary import show_summary
from rayforecast.errors import JobError
from rayforecast.job.amend import amend
from rayforecast.job.document import settings, with_value
from rayforecast.job.formats import FileFormat
from rayforecast.job.problems import explain, job_error
from rayforecast.panel.frequency import FREQUENCIES
from rayforecast.platform.runtime.progress import Progress

DEMO_CHAIN = {"stores": 3, "items": 60, "days": 200}
DEMO_HORIZON = 14
DEMO_MODELS = "models=[transformer]"

app = typer.Typer(
    help="Batch sales forecasting on Ray. Try `rayforecast demo`, or `init` and then `run` on your sales.",
    epilog="Exit status: 0 done, 2 bad job or data, 3 refused by a publishing check, 1 anything else.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

JobFile = Annotated[str, Argument(metavar="JOB", help="The job file: local or s3://.", show_default=False)]
Sets = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=YAML", help="Set a job key, such as train.steps=500. May be repeated."),
]
Force = Annotated[bool, Option("--force", help="Publish even if a publishing check fails.")]


def _show_version(asked: bool) -> None:
    if asked:
        screen.say(f"rayforecast {version('rayforecast')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Holds the options that come before a command."""


@app.command()
def run(job: JobFile, sets: Sets = None, force: Force = False) -> None:
    """Ingest, train, backtest, forecast and publish."""
    loaded = load(job, sets or ())
    from rayforecast.pipeline import commands

    done = commands.run(loaded, Progress(), force=force)
    show_summary(done.output, done.run_id, done.manifest, done.state)


@app.command()
def predict(
    job: JobFile,
    source: Annotated[
        str | None, Option("--from", metavar="RUN", help="The run whose models to use. Default: the latest.")
    ] = None,
    sets: Sets = None,
    force: Force = False,
) -> None:
    """Forecast new data with a run's models, and publish."""
    loaded = load(job, sets or ())
    from rayforecast.pipeline import commands

    done = commands.predict(loaded, Progress(), source=source, force=force)
    show_summary(done.output, done.run_id, done.manifest, done.state)


@app.command()
def scenario(
    job: JobFile,
    changes: Annotated[
        str, Argument(metavar="CHANGES", help="A table of keys, dates and new values of known columns.")
    ],
    name: Annotated[str, Option("--name", metavar="NAME", help="Names its folder in OUTPUT/scenarios.")],
    source: Annotated[
        str | None, Option("--from", metavar="RUN", help="The run to change. Default: the latest.")
    ] = None,
    sets: Sets = None,
) -> None:
    """Forecast a changed plan beside a run's own. Publishes nothing."""
    loaded, location = load(job, sets or ()), changes_location(changes)
    from rayforecast.pipeline.scenario import scenario as forecast_changes

    folder, summary = forecast_changes(loaded, location, name, Progress(), source)
    listings.show_scenario(folder.uri, summary)


@app.command()
def view(
    job: JobFile,
    run_id: Annotated[str | None, Argument(metavar="RUN", help="Default: the latest.")] = None,
    port: Annotated[
        int | None, Option(metavar="N", min=0, max=65535, help="Default: 8765, or else a free one.")
    ] = None,
    sets: Sets = None,
) -> None:
    """Serve a page on 127.0.0.1 with a run's exceptions, series, accuracy and orders."""
    output = load(job, sets or ()).output
    from rayforecast.outputs.viewer.runs import KeptRuns
    from rayforecast.outputs.viewer.server import serve

    kept = KeptRuns(output, run_id)
    first = kept.read(None, lambda content: content.run.id)
    serve(kept, port, lambda url: screen.say(f"Run {first} is at {url} (Ctrl-C to stop)"))


@app.command()
def accuracy(
    job: JobFile,
    by: Annotated[
        str | None, Option(metavar="A,B", help="Keys, static columns or `lag` to split by.")
    ] = None,
    lag: Annotated[
        int | None, Option(metavar="N", help="Take each period's forecast from N periods before it.")
    ] = None,
    start: Annotated[str | None, Option("--from", metavar="DATE", help="The first date to score.")] = None,
    end: Annotated[str | None, Option("--to", metavar="DATE", help="The last date to score.")] = None,
    out: Annotated[str | None, Option(metavar="FILE", help="Write it as .parquet, .csv or .xlsx.")] = None,
    sets: Sets = None,
) -> None:
    """Score what was published against what then sold."""
    loaded = load(job, sets or ())
    from rayforecast.outputs.export import Export
    from rayforecast.pipeline.accuracy import AccuracyRequest
    from rayforecast.pipeline.accuracy import accuracy as score

    request, export = AccuracyRequest.of(loaded, by, lag, start, end), None if out is None else Export.to(out)
    found = score(loaded, request, Progress())
    if export:
        export.write(found.table, loaded.data.keys, "accuracy")
    show_accuracy(found, request, out)


@app.command()
def backtest(job: JobFile, sets: Sets = None) -> None:
    """Score each model on past sales. Publishes nothing."""
    loaded = load(job, sets or ())
    from rayforecast.pipeline import commands

    listings.show_scores(commands.backtest(loaded, Progress()))


@app.command()
def tune(job: JobFile, sets: Sets = None) -> None:
    """Search the networks' options with Ray Tune."""
    loaded = load(job, sets or ())
    from rayforecast.pipeline.tune import tune as search

    tuned = search(loaded, Progress())
    listings.show_trials(tuned.folder, tuned.trials, tuned.options)


@app.command()
def check(job: JobFile, sets: Sets = None) -> None:
    """Validate the job and data, and say what was understood."""
    loaded = load(job, sets or ())
    from rayforecast.pipeline import commands

    listings.show_survey(commands.check(loaded, Progress()))


@app.command()
def init(
    sales: Annotated[str, Argument(metavar="SALES", help="A file, folder or glob; local or s3://.")],
    tables: Annotated[list[str] | None, Argument(metavar="TABLE", help="Side tables.")] = None,
    keys: Annotated[str | None, Option(metavar="A,B", help="The columns that name a series.")] = None,
    path: Annotated[Path, Option("--job", metavar="FILE", help="Where to write the job.")] = Path("job.yaml"),
    sets: Sets = None,
) -> None:
    """Write a job file from a look at your files."""
    settled = _file_format(sets or [])
    if path.exists():
        raise JobError(f"{path} already exists. Move it, or name another file with --job.")
    from rayforecast.data.scaffold.draft import write_starter_job

    names = [name.strip() for name in (keys or "").split(",") if name.strip()]
    notes = write_starter_job(sales, tables or [], names, path, settled, _given_columns(sets or []))
    if sets:
        _write_overrides(path, sets)
    screen.say(f"Wrote {path}.", "bold green")
    screen.bullets("Please check", notes, "bold")
    _next_step(path)


def _file_format(sets: list[str]) -> FileFormat:
    """`--set data.format...` is needed before the job exists, to read the files at all."""
    data = _read_settings(sets).get("data")
    try:
        return FileFormat.model_validate(data.get("format") or {} if isinstance(data, dict) else {})
    except ValidationError as error:
        raise job_error("--set", explain(error, FileFormat, ("data", "format"))) from None


def _given_columns(sets: list[str]) -> dict[str, object]:
    """What `--set` says of the sales, so that the rest is guessed to fit. The job refuses a wrong value."""
    data = _read_settings(sets).get("data")
    data = data if isinstance(data, dict) else {}
    given = {
        key: data[key] for key in ("date", "target") if isinstance(data.get(key), str) and data[key].strip()
    }
    if data.get("frequency") in list(FREQUENCIES):
        given["frequency"] = data["frequency"]
    keys = [data["keys"]] if isinstance(data.get("keys"), str) else data.get("keys")
    if isinstance(keys, list) and all(isinstance(key, str) for key in keys):
        given["keys"] = keys
    if "horizon" in (values := _read_settings(sets)):
        given["horizon"] = values["horizon"]
    return given


def _write_overrides(path: Path, overrides: list[str]) -> None:
    try:
        load(path, overrides)
    except JobError:
        # Otherwise the corrected command would find its own file in the way.
        path.unlink()
        raise
    path.write_text(amend(path.read_text("utf-8"), overrides), "utf-8")


@app.command()
def runs(job: JobFile, sets: Sets = None) -> None:
    """List the job's runs, oldest first."""
    output = load(job, sets or ()).output
    from rayforecast.platform.storage.runs import Output

    listings.show_runs(output, Output(output).runs())


@app.command()
def rollback(
    job: JobFile,
    run_id: Annotated[str | None, Argument(metavar="RUN", help="Default: the one published before.")] = None,
    sets: Sets = None,
) -> None:
    """Point latest.json at an earlier run."""
    output = load(job, sets or ()).output
    from rayforecast.outputs.publishing import latest as publish
    from rayforecast.platform.storage.runs import Output

    screen.say(f"The latest run is now {publish.rollback(Output(output), run_id)}.", "bold green")


@app.command()
def generate(
    folder: Annotated[str, Argument(metavar="DIR", help="A new or empty folder; local or s3://.")],
    stores: Annotated[int, Option(metavar="N", help="Stores.")] = 10,
    items: Annotated[int, Option(metavar="N", help="Items, each sold in every store.")] = 100,
    days: Annotated[int, Option(metavar="N", help="Days of history.")] = 365,
    seed: Annotated[int, Option(metavar="N", help="The same seed and sizes give the same chain.")] = 0,
    sets: Sets = None,
) -> None:
    """Write a synthetic chain and its job file."""
    from rayforecast.synthetic import chain

    horizon = _horizon(sets or [], default=28)
    path = chain.generate(
        folder, stores, items, days, seed, horizon, overrides=sets or (), progress=Progress()
    )
    screen.say(f"A synthetic chain of {stores * items:,} series is in {folder}.", "bold green")
    _next_step(path)


@app.command()
def demo(
    folder: Annotated[str, Argument(metavar="DIR", help="Where to put it.")] = "demo", sets: Sets = None
) -> None:
    """Generate a small synthetic chain, and run its job."""
    from rayforecast.synthetic import chain

    horizon = _horizon(sets or [], default=DEMO_HORIZON)
    path = chain.generate(
        folder, **DEMO_CHAIN, horizon=horizon, availability=True, overrides=[DEMO_MODELS], progress=Progress()
    )
    run(str(path), sets)
    screen.say()
    screen.say(f"These sales are synthetic. The job file is {path}.")
    screen.say("For your own sales: rayforecast init SALES")


def _read_settings(sets: list[str]) -> dict[str, object]:
    problems: list[str] = []
    found: dict[str, object] = {}
    for key, value in settings(sets, problems):
        found = with_value(found, key, value)
    if problems:
        raise job_error("The command", problems)
    return found


def _horizon(sets: list[str], default: int) -> int:
    """A chain's prices must reach as far as `--set horizon=N`. Any other value is the job's to refuse."""
    horizon = _read_settings(sets).get("horizon")
    return horizon if isinstance(horizon, int) else default


def _next_step(job: Path | str) -> None:
    screen.say()
    screen.say(f"Next: rayforecast run {shlex.quote(str(job))}")
