"""A small chain whose sales arrive as files, and whose job runs in this process."""

import numpy as np
import pandas as pd

from rayforecast import Job
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.progress import Progress
from rayforecast.platform.storage.runs import Output

END = pd.Timestamp("2024-05-15")


class Shop:
    """Five stores that sell four items every day. Days are counted from the end of the first file."""

    def __init__(self, folder):
        self.folder, self.output = folder, str(folder / "out")
        self.history = self.sales(*range(-69, 1))
        self.write("history", self.history)

    def sales(self, *days, scale=1):
        levels = [END + pd.to_timedelta(days, "D"), [f"s{n}" for n in range(5)], list("abcd")]
        rows = pd.MultiIndex.from_product(levels, names=["date", "store", "item"]).to_frame(index=False)
        return rows.assign(units=np.random.default_rng(days[0] % 1000).poisson(20 * scale, len(rows)))

    def write(self, name, rows):
        path = (self.folder / "sales" / f"{name}.csv").resolve()
        path.parent.mkdir(exist_ok=True)
        rows.to_csv(path, index=False)
        return path

    def deliver(self, name, *days, scale=1):
        return self.write(name, self.sales(*days, scale=scale))

    def remove(self, *names):
        for name in names:
            (self.folder / "sales" / f"{name}.csv").unlink()

    def job(self, data=None, **keys):
        columns = {"date": "date", "keys": ["store", "item"], "target": "units"}
        data = {"sales": str(self.folder / "sales"), **columns, **(data or {})}
        usual = {"horizon": 7, "models": ["seasonal_naive"], "backtest": {"origins": 0}}
        return Job(data=data, output=self.output, **usual | keys)

    def run(self, command=commands.run, force=False, connect=connection.inline, **keys):
        return command(self.job(**keys), Progress(silent=True), force=force, connect=connect)

    @property
    def latest(self):
        return Output(self.output).latest()
