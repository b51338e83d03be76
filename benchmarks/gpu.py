"""Proves the GPU path: every network and `chronos` on GPUs, beside the same on CPUs.

    python benchmarks/gpu.py FOLDER [--case MODEL]... [--set KEY=YAML]... [--rehearse]

On a synthetic chain, each model is trained by Ray Train and forecasts, once on GPUs and once on CPUs. There
is one DDP worker for each GPU, so gradients cross between GPUs only if there are two. The weights that the
GPUs learnt then forecast on CPUs as well. The status is 1 unless, for every model,

- the two forecasts from the same weights differ by at most 2% of their sum, and
- the GPUs' backtest has at most 5% more quantile loss than the CPUs'.

--rehearse puts CPUs on both sides. That tries this script, and proves nothing of a GPU.
"""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from measure import arguments, chain, emptied, rayforecast, show_hardware, show_table

from rayforecast import open_run
from rayforecast.models.registry import NETWORKS

MODELS = [*NETWORKS, "chronos"]
STORES = 12
"""Enough for ASFC to have a map."""
MOST_APART, MOST_LOSS = 0.02, 1.05


def compare(model: str, job: Path, args: Namespace) -> list[Any]:
    place = emptied(args.folder / "gpu" / model)
    on_cpu = [f"models=[{model}]", "cluster.engine=ray", *args.sets, "cluster.gpu=false"]
    on_gpu = on_cpu if args.rehearse else [*on_cpu[:-1], "cluster.gpu=true"]
    gpu, cpu = (
        rayforecast("run", job, place / side, sets)[1] for side, sets in (("gpu", on_gpu), ("cpu", on_cpu))
    )
    if model in gpu["models"]["skipped"]:
        raise SystemExit(f"{model} did not run: it {gpu['models']['skipped'][model]}.")
    again = rayforecast("predict", job, place / "gpu", on_cpu)[1]
    one, other = (open_run(place / "gpu" / "output", run["run"]).forecasts()["mean"] for run in (gpu, again))
    apart = (one - other).abs().sum() / other.sum()
    loss = gpu["accuracy"]["scores"][model]["wql"] / cpu["accuracy"]["scores"][model]["wql"]
    stages = ("train", "forecast")
    gains = [f"{cpu['timings'][x] / gpu['timings'][x]:.1f}" if x in gpu["timings"] else "-" for x in stages]
    return [model, *gains, f"{apart:.2%}", f"{loss:.3f}", bool(apart <= MOST_APART and loss <= MOST_LOSS)]


def main() -> None:
    parser = arguments(__doc__, MODELS)
    parser.set_defaults(items=200)
    parser.add_argument("--rehearse", action="store_true", help="use CPUs in place of the GPUs")
    args = parser.parse_args()
    job = chain(args.folder, STORES, args.items, args.days)
    rows = [compare(model, job, args) for model in args.case or MODELS]
    show_table(
        ["model", "training speed-up", "forecast speed-up", "same weights differ", "loss", "agrees"], rows
    )
    show_hardware()
    if args.rehearse:
        print("This was a rehearsal: no GPU was used.")
    if not all(row[-1] for row in rows):
        raise SystemExit("Some model does not agree with its run on CPUs.")


if __name__ == "__main__":
    main()
