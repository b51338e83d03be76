"""What a run leaves for people: the checks and `latest.json`, `open_run`, the report and the viewer."""
