run_dir: classes
seed: 0
rounds: 4
resume: false
agents: 6
device: auto
exchange: all_gather
data:
  _target_: elmix.data.tables.source.table
  path: labels.csv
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
  columns: []
  encoding: null
  delimiter: null
  decimal: null
  date_order: null
  sheet: null
  missing: []
  not_missing: []
model:
  _target_: elmix.models.mlp
  hidden:
  - 4
principal:
  _target_: elmix.principals.moments.Moments
  probe: fresh
kernel:
  name: gaussian
  bandwidth: auto
agent:
  lr: 0.05
  local_steps: 100
  batch_size: 32
  finetune_steps: 0
  proximal: 0.0
  clip_norm: 5.0
  buffers: mix
  vectorize: true
  optimizer: null
  loss: null
  residual: null
stop:
  tolerance: 1.0e-05
  patience: 5
corrupt:
  sites: []
  labels: false
  updates: null
  scale: 4.0
  from_round: 1
log:
  every: 2
checkpoint:
  every: 25
  keep: 3
timeout:
  startup: 900.0
  stall: 300.0
launch:
  nproc: 1
  max_restarts: 0
