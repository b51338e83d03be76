"""`rayforecast view`: a page on 127.0.0.1 on which any series or level of a run can be found and seen.

Takes a published run, in a folder or on S3, and the scenarios that were made from it. It holds only the
series' labels in memory, reads the row groups that a page shows, and writes nothing.
"""
