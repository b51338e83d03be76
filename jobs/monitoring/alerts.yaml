# A Prometheus rule for a job that should publish every night. docs/guides/operations.md lists the metrics.
# Check a change with: promtool test rules alerts_test.yaml
groups:
  - name: rayforecast
    rules:
      - alert: ForecastLateOrRefused
        # Late: nothing was published in 26 hours. That includes a cluster that never started.
        # Refused: a publishing check has refused a run since the last one that was published.
        # CHANGE, three times: the job's `output`.
        expr: |
          label_replace(
            absent_over_time(ray_rayforecast_finished_timestamp_seconds{output="s3://my-bucket/forecasts", outcome="latest"}[26h]),
            "reason", "late", "", ""
          )
          or on (output)
          label_replace(
            max by (output) (max_over_time(ray_rayforecast_finished_timestamp_seconds{output="s3://my-bucket/forecasts", outcome="refused"}[26h]))
            >
            max by (output) (max_over_time(ray_rayforecast_finished_timestamp_seconds{output="s3://my-bucket/forecasts", outcome="latest"}[26h])),
            "reason", "refused", "", ""
          )
        labels: {severity: page}
        annotations:
          summary: "The forecast in {{ $labels.output }} is {{ $labels.reason }}. See `rayforecast runs JOB`."
