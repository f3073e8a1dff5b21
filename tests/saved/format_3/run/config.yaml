format: 3
run_dir: run
seed: 0
rounds: 4
resume: false
agents: 6
device: cpu
exchange: all_gather
heldout_at: principal
dedicated_principal: false
participation: 1.0
min_sites: null
init_from: null
measure_alone: false
data_rules: auto
data:
  _target_: elmix.data.tables.source.table
  path: rows.csv
  target:
  - y
  site: site
  task: auto
  drop: []
  side: null
  side_columns: []
  heldout: null
  test: null
  test_share: 0.2
  heldout_share: 0.1
  split: auto
  split_by: null
  replacement: false
  rows_per_agent: null
  numbers: []
  categories: []
  dates: []
  rules_version: 2
  columns: []
  encoding: null
  delimiter: null
  decimal: null
  date_order: null
  sheet: null
  missing: []
  not_missing: []
model:
  _target_: elmix.models.linear
principal:
  _target_: elmix.principals.moments.Moments
  probe: fresh
kernel:
  name: gaussian
  bandwidth: auto
agent:
  lr: 0.05
  local_steps: 10
  shared_steps: 0
  batch_size: 32
  accumulate: 1
  precision: float32
  finetune_steps: 0
  proximal: 0.0
  clip_norm: 5.0
  buffers: mix
  local: []
  vectorize: true
  optimizer: null
  scheduler: null
  loss: null
  metric: null
  metric_direction: auto
  residual: null
outputs:
  class_axis: auto
  next_token: auto
  ignore_index: null
stop:
  tolerance: 1.0e-05
  patience: 5
  keep_best: false
  no_gain: null
corrupt:
  sites: []
  labels: false
  updates: null
  scale: 4.0
  from_round: 1
log:
  every: 10
checkpoint:
  every: 25
  keep: 3
timeout:
  startup: 900.0
  stall: 300.0
launch:
  nproc: 1
  max_restarts: 0
