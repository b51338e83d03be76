"""Where work runs: on a Ray cluster, on a Ray started for one command, or in this process.

Takes functions and their items from the stages, through `workers.Workers`. Gives back results in order,
having waited for room, repeated what a lost worker held, and shown progress. `session.start_workers` is
the way in. Only `internals.py` may use a private part of Ray.
"""
