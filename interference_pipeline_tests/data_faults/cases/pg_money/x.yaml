graph:
  path: ../graph.csv
activity:
  unit: user_id
  date: day
  connection_env: WAREHOUSE_URL
  table: orders
metrics:
  revenue:
    column: price
  revenue_numeric:
    column: price_numeric
  tier_two:
    column: price_numeric
    where:
      tier: 2
start: '2026-03-02'
end: '2026-03-09'
design:
  clusters: 40
analysis:
  redraws: 0
