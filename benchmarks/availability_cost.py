"""What `data.open`, `data.in_stock` and `data.assortment` together add to the cost of a run.

    python benchmarks/availability_cost.py FOLDER [--stores 10] [--set KEY=YAML]...

Two synthetic chains are run in this process, without Ray, and timed in CPU seconds. One has closures,
stock-outs and an assortment. The other has none of them, and its job none of the keys.
"""

from __future__ import annotations

import json
import time

from measure import arguments, chain, emptied, show_hardware, show_table

from rayforecast import Job
from rayforecast.pipeline import commands, connection
from rayforecast.platform.runtime.allocator import keep_freed_memory
from rayforecast.platform.runtime.progress import Progress

CASES = {"without": False, "with": True}


def main() -> None:
    parser = arguments(__doc__, CASES)
    parser.add_argument("--stores", type=int, default=10)
    args, rows = parser.parse_args(), []
    keep_freed_memory()
    for case in args.case or CASES:
        path = chain(args.folder, args.stores, args.items, args.days, availability=CASES[case])
        job = Job.load(path, [*args.sets, f"output={json.dumps(str(emptied(args.folder / case)))}"])
        started = time.process_time()
        commands.run(job, Progress(silent=True), connect=connection.inline)
        rows.append([case, f"{time.process_time() - started:.1f}"])
    show_table(["keys", "CPU seconds"], rows)
    show_hardware()


if __name__ == "__main__":
    main()
