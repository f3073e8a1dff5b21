format: 7
run_dir: run
seed: 0
rounds: 2
resume: false
agents: 6
device: auto
exchange: all_gather
overlap: false
heldout_at: sites
dedicated_principal: false
participation: 1.0
min_sites: null
init_from: null
init_weight: 1.0
measure_alone: true
leave_site_out: false
data_rules: auto
data:
  _target_: elmix.data.tables.source.table
  path: rows.csv
  target:
  - days
  site: site
  group: null
  time: null
  weight: null
  event: died
  task: auto
  drop: []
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
  _target_: elmix.models.tabular.Tabular
  width: 2
  version: 2
principal:
  _target_: elmix.principals.heldout.Heldout
  alpha: 16.0
  rows_per_site: 12
  closing: 0.4
kernel:
  name: gaussian
  bandwidth: auto
agent:
  lr: 0.04
  local_steps: 3
  shared_steps: auto
  catch_up: true
  batch_size: auto
  accumulate: 1
  precision: float32
  finetune_steps: 0
  proximal: 0.0
  clip_norm: null
  buffers: mix
  local: []
  vectorize: true
  optimizer:
    _target_: elmix.agents.recipe.adamw
  scheduler:
    _target_: elmix.agents.recipe.warmup_decay
  loss: null
  metric: null
  metric_direction: auto
  residual: null
outputs:
  class_axis: auto
  next_token: auto
  ignore_index: null
stop:
  tolerance: 0.0
  patience: 5
  keep_best: true
  no_gain: null
corrupt:
  sites: []
  labels: false
  updates: null
  scale: 4.0
  from_round: 1
privacy:
  sums: masked
  principal_sees: scores
  strict: false
  epsilon: null
  delta: 1.0e-05
  budget: null
  ledger: null
log:
  every: 1
checkpoint:
  every: 2
  keep: 3
timeout:
  startup: 900.0
  stall: 300.0
launch:
  nproc: 1
  max_restarts: 0
