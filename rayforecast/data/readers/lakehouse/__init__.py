"""Delta Lake and Iceberg tables, whose folders also hold files that are no longer part of the table.

Takes a location. `detect.open_snapshot` gives the data files of the table's current snapshot, each of which a
task can read alone, with its deletes, partition values and renamed columns applied.
"""
