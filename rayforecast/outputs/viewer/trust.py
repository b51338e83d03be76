"""One line on whether to plan with a run."""

from __future__ import annotations

from typing import Any

from rayforecast.data.ingest.findings import counted
from rayforecast.job.compare import MOVING_AVERAGE, PUBLISHED
from rayforecast.outputs.publishing.succession import FORCED


def trust(manifest: dict[str, Any]) -> dict[str, str]:
    """A `level`, which is `bad`, `caution` or `good`, and its `text`."""
    if manifest["refused"]:
        return {
            "level": "bad",
            "text": f"Do not plan with this run: it was refused. {manifest['refused'][0]}",
        }
    if forced := [text.removeprefix(FORCED) for text in manifest["warnings"] if text.startswith(FORCED)]:
        return {"level": "bad", "text": f"This run failed a check, and was published by force.{forced[0]}"}
    doubted, recent = manifest.get("second_opinion", {}).get("series", 0), manifest.get("recent_accuracy")
    errors = {row["forecast"]: row["wape"] for row in recent["scores"]} if recent else {}
    ours, average = errors.get(PUBLISHED), errors.get(MOVING_AVERAGE)
    warnings, silent = (
        len(manifest["warnings"]) - bool(doubted),
        manifest.get("exceptions", {}).get("silent_group"),
    )
    concerns = {
        "sales have stopped for a whole store": silent,
        f"{doubted:,} series {'is' if doubted == 1 else 'are'} in doubt": doubted,
        f"it has {counted(warnings, 'warning')}": warnings,
        "its accuracy has not been measured": not manifest["accuracy"] and ours is None,
        "a moving average has done better": ours is not None and average is not None and ours > average,
    }
    found = [text for text, holds in concerns.items() if holds]
    text = f"This run passed its checks{', but ' * bool(found)}{'; '.join(found)}."
    if recent and ours is not None and average is not None:
        when = "In the backtest" if recent["basis"] == "backtest" else "Lately"
        text += f" {when} the error was {ours:.0%}, and a moving average's {average:.0%}."
    return {"level": "caution" if found else "good", "text": text}
