data:
  sales: sales
  tables:
  - items
  - stores.parquet
  - prices
  - calendar.parquet
  - epidemic.parquet
  - hours.parquet
  - stock
  date: date
  keys:
  - store
  - item
  target: units
  frequency: day
  missing: zero
  static:
  - state
  known:
  - price
  - promo
  - holiday
  events:
  - new_cases
  group:
  - store
  categories:
  - category
  - dept
  brand: brand
  location:
  - latitude
  - longitude
  open: open
  in_stock: in_stock
  assortment:
    table: assortment
    start: start
    end: end
    like: like
horizon: 7
aggregates:
- []
- - store
output: forecasts
models:
- transformer
- pcan
- sdpanet
- stanet
- asfc
- mlp
- lightgbm
- pooled
- regression
- seasonal_naive
- ets
- croston
model_options:
  transformer:
    width: 8
  pcan:
    width: 8
  sdpanet:
    width: 8
  stanet:
    width: 8
  asfc:
    width: 4
    cells: 4
  mlp:
    width: 8
train:
  steps: 40
backtest:
  origins: 2
lead_times:
- 3
