# Weekly sales, with a search of the transformer's heads and layers: give it to tune.py.
data:
  sales: s3://my-bucket/sales/
  date: date
  keys: [store, item]
  target: units
  frequency: week
horizon: 13
models: [transformer]
output: s3://my-bucket/weekly
tune:
  trials: 24
  space:
    transformer: {heads: [2, 4, 8], layers: [1, 2, 4]}
