# @package _global_
# The paper's algorithm: one full-batch gradient step a round, with constant γ = T / N.
# Here N is `rounds` and γ is `agent.lr`, so T = 60.
defaults:
  - override /principal: moments

rounds: 300

agent:
  lr: 0.2
  local_steps: 1
  batch_size: null
  finetune_steps: 0
  proximal: 0.0
  clip_norm: null
