# The least that a job needs: sales of each item in each store, forecast four weeks ahead.
data:
  sales: s3://my-bucket/sales/
  date: date
  keys: [store, item]
  target: units
horizon: 28
output: s3://my-bucket/forecasts
