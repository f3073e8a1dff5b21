defaults:
  - _self_
  - data: digits
  - model: mlp
  - principal: moments
  - experiment: null

run_dir: null           # where the run is written; null makes a new folder under outputs/
seed: 0                 # of the splits, the first parameters and each agent's batches
rounds: 100             # the most rounds
resume: false           # continue the run in run_dir
agents: null            # sites to make from data that names none; null is the ranks, else 6
device: auto            # auto, cpu or cuda
exchange: all_gather    # all_gather or sharded
overlap: false          # true: the agents train on while a mix travels
heldout_at: principal   # principal: held-out rows are sent to rank 0; sites: no row leaves its site
dedicated_principal: false  # true: rank 0 hosts no site, and needs no data
participation: 1.0      # the share of sites that train in a round
min_sites: null         # go on without lost sites while this many remain; null needs them all
init_from: null         # an earlier run's folder: each site starts from its model there
init_weight: 0.0        # with model=tabular, what each row of that run counts beside a new one
measure_alone: false    # also train each site by itself, to say whether joining paid
leave_site_out: false   # then train the common model without each site, and score it there
data_rules: basic       # auto: dropped dates steer a table's split, and counts are not classes

kernel:
  name: gaussian        # gaussian, epanechnikov, tricube or uniform
  bandwidth: auto       # a number in the side information's units, or auto

agent:
  lr: 0.05              # the step size
  local_steps: 10       # gradient steps between two mixes
  shared_steps: 0       # steps after each mix on the gradient averaged over all sites, or auto
  catch_up: false       # with those, a site that rests or was away trains agent.local at home
  batch_size: 32        # null is the full batch; auto follows the numbers of rows and sites
  accumulate: 1         # batches whose gradients make one step
  precision: float32    # bf16 or fp16 trains under autocast
  finetune_steps: 0     # local steps after the last mix
  proximal: 0.0         # FedProx: adds proximal / 2 times the squared distance to the aggregate
  clip_norm: 5.0        # the largest gradient norm; null never clips
  buffers: mix          # mix, or local to keep BatchNorm statistics at their site
  local: []             # patterns of parameter names that are never mixed, such as head.*
  vectorize: true       # step a rank's agents together where the model allows
  optimizer: null       # {_target_: ...}; null is plain SGD
  scheduler: null       # {_target_: ...}, stepped with each step; null keeps the rate constant
  loss: null            # {_target_: ...}; null is squared error or cross-entropy; model is its own
  metric: null          # auc or {_target_: ...}; null is mean squared error or the error rate
  metric_direction: auto  # max or min: which end of your own metric is better
  residual: null        # {_target_: ...}; null is y - h(x), or 1 - P(true class)

outputs:                # how a model's outputs are read, where its shapes and loss leave doubt
  class_axis: auto      # first or last of a row's axes
  next_token: auto      # true: each position predicts the label of the next
  ignore_index: null    # a label that stands for none, as -100 always does

stop:
  tolerance: 1.0e-5     # relative change that counts as settled; 0 never stops early
  patience: 5           # settled rounds in a row
  keep_best: false      # end with the models of the evaluation with the least held-out loss
  no_gain: null         # stop after this many evaluations in a row without a new least

corrupt:                # faults added on purpose, to stress a principal
  sites: []             # the names of the sites to spoil
  labels: false         # wrong labels on those sites' training and held-out rows
  updates: null         # reversed, noisy or nan
  scale: 4.0            # size of a reversed or noisy update, relative to the honest one
  from_round: 1         # the first round with bad updates

privacy:
  sums: plain           # masked: the others see only totals of what a site sends
  principal_sees: models  # scores: it weighs sites by a few numbers; masked sums imply that
  strict: true          # refuse what masks cannot protect; false only warns, if on one machine
  epsilon: null         # differential privacy under `elmix fit`; at a site, the most that it accepts
  delta: 1.0e-5
  budget: null          # the most epsilon that all runs on this table may spend together
  ledger: null          # the file that counts them; by default one in ~/.local/state/elmix

log:
  every: 10             # rounds between evaluations

checkpoint:
  every: 25             # rounds between checkpoints
  keep: 3               # older checkpoints are removed

timeout:                # seconds
  startup: 900.0        # for the ranks to meet and load their data
  stall: 300.0          # without a sign of progress from a rank

launch:
  nproc: 1              # ranks that `elmix train` starts; 1 runs in this process
  max_restarts: 0       # restarts from the last checkpoint after a rank dies
