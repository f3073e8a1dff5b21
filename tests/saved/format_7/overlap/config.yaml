format: 7
run_dir: overlap
seed: 0
rounds: 4
resume: false
agents: 6
device: auto
exchange: all_gather
overlap: true
heldout_at: principal
dedicated_principal: false
participation: 1.0
min_sites: null
init_from: null
init_weight: 0.0
measure_alone: false
leave_site_out: false
data_rules: basic
data:
  _target_: elmix.data.tables.source.table
  path: rows.csv
  target:
  - days
  site: site
  group: null
  time: null
  weight: null
  event: null
  task: auto
  drop:
  - died
  schema: null
  map: null
  side: null
  side_columns: []
  heldout: null
  test: null
  test_share: 0.2
  heldout_share: 0.1
  refit: true
  split: auto
  split_by: null
  replacement: false
  rows_per_agent: null
  numbers: []
  categories: []
  dates: []
  rules_version: 4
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
  _target_: elmix.principals.fedavg.FedAvg
kernel:
  name: gaussian
  bandwidth: auto
agent:
  lr: 0.05
  local_steps: 10
  shared_steps: 0
  catch_up: false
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
privacy:
  sums: plain
  principal_sees: models
  strict: true
  epsilon: null
  delta: 1.0e-05
  budget: null
  ledger: null
log:
  every: 10
checkpoint:
  every: 2
  keep: 3
timeout:
  startup: 900.0
  stall: 300.0
launch:
  nproc: 1
  max_restarts: 0
