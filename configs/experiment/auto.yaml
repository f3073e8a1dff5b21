# @package _global_
# The best that elmix can do with no settings. No row leaves its site.
defaults:
  - override /model: tabular
  - override /principal: heldout

rounds: 8
heldout_at: sites
measure_alone: true
data_rules: auto
init_weight: 1.0

agent:
  lr: 0.04
  local_steps: 3
  shared_steps: auto
  catch_up: true
  batch_size: auto
  clip_norm: null
  optimizer:
    _target_: elmix.agents.recipe.adamw
  scheduler:
    _target_: elmix.agents.recipe.warmup_decay

stop:
  tolerance: 0
  keep_best: true

privacy:
  sums: masked
  principal_sees: scores
  strict: false

log:
  every: 1

checkpoint:
  every: 2
