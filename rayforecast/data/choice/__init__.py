"""Tables whose rows choose series and periods, such as a scenario's changes.

A row chooses by any keys or attributes, where an empty cell means all, and by a date or by a `start` and an
`end`. `table.py` reads such a table on the driver, and `rows.py` finds what it chooses in a shard:

    table = read_choices(location, spec, {"units": "number"}, dataset.label_columns, "The overrides")
    choices = table.choices(Periods(timeline, 0, True))  # small, and fit to send to a task
    match = choices.match(panel.series)
    latest = match.latest(timeline.length, timeline.horizon)  # [N, H]: the row that holds, or -1
    table.refuse_unmatched(matched)  # `match.matched`, over all shards
"""
