"""Files on a local disk or on S3, and the layout of a job's output.

Takes a path or an `s3://` address. Gives a `Folder`, whose files appear whole or not at all and whose
operations outlast a short outage; an `Output` with its runs; a compare-and-swap for `latest.json`; and
the lock that keeps two identical jobs apart.
"""
