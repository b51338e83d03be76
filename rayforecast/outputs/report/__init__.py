"""The HTML report of a run: one file that opens offline.

Takes the run's files, its manifest and the final forecasts. `stage.write_report` gives `report.html`.
The page shows a bounded sample of the series, so its size does not grow with the data.
"""
