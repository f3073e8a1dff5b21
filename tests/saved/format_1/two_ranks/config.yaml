run_dir: two_ranks
seed: 0
rounds: 4
resume: false
agents: 4
device: auto
exchange: all_gather
data:
  _target_: elmix.data.synthetic.synthetic
  rows: 40
  features: 3
  variation: 0.5
  noise: 0.1
  test_share: 0.2
  heldout_share: 0.1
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
  local_steps: 10
  batch_size: 8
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
  every: 10
checkpoint:
  every: 25
  keep: 3
timeout:
  startup: 900.0
  stall: 300.0
launch:
  nproc: 2
  max_restarts: 0
