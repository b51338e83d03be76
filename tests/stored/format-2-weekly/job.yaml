data:
  sales: sales.parquet
  date: date
  keys:
  - store
  - item
  target: units
  frequency: week
  known:
  - price
  - promo
  price: price
  categories:
  - dept
horizon: 6
output: forecasts
models:
- pooled
- ets
aggregates:
- []
- - store
backtest:
  origins: 2
explain:
- price
- promo
lead_times:
- 3
