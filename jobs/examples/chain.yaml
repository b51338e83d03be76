# A chain that forecasts every night, unattended.
data:
  sales: s3://my-bucket/sales/
  tables:
    - s3://my-bucket/items.parquet
    - s3://my-bucket/stores.parquet
    - s3://my-bucket/prices/
    - s3://my-bucket/calendar.parquet
  date: date
  keys: [store, item]
  target: units
  known: [price, promo, holiday]
  fill: {promo: 0, price: forward}
  group: [store]
  categories: [category, dept]
  brand: brand
  location: [latitude, longitude]
horizon: 28
aggregates: [[], [store], [store, dept]]
output: s3://my-bucket/forecasts
cluster:
  workers: 4
  gpu: true
publish:
  max_input_age_hours: 30 # A missed export is an error, not yesterday's forecast again.
  keep_runs: 60
