"""`rayforecast init`: from a look at a user's files to a job file.

Takes the files' locations. Gives commented YAML that marks each guess, and sentences that say what was read.
`draft` runs the steps: `dating` finds the dates of the sales, `series` their keys and target (through `keys`,
`target` and `money`), `tables` what each table adds, `roles` the job's keys for those columns, and `trial`
tries the job. Values decide first, and the words in `names` second.
"""
