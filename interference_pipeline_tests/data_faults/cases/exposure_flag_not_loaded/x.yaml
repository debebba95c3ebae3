graph:
  path: ../graph.csv
activity:
  path: ../activity.csv.gz
  unit: user_id
  date: day
metrics:
  y:
    column: y
start: '2026-03-02'
end: '2026-03-09'
design:
  clusters: 40
analysis:
  redraws: 0
exposures:
  path: ../exposures.csv.gz
  unit: user_id
  variant: variant
