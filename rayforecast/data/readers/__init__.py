"""Reads users' tables as they were saved: CSV, Parquet, .xlsx, Delta Lake and Iceberg.

Takes a location and the job's `data` section. `source.open_source` gives a `Source`: the table's columns, and
a list of pieces that tasks read one each, as typed Arrow rows with one date and one series in each row.

A table has files, a file has parts (a sheet, or a member of an archive), and a part has pieces. What must
hold for a whole column, such as the order of day and month, is decided first, from the start of each part.
"""
