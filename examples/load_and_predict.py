"""Open a finished run, and predict for each of its sites and for a new one. Run this in examples/:

    elmix train data=synthetic principal=kernel rounds=20 run_dir=outputs/first
    python load_and_predict.py outputs/first

The synthetic sites have eight features, and lie between 0 and 1 on a line called `s`.
"""

import sys

import torch

import elmix

run = elmix.load(sys.argv[1])
row = torch.ones(1, 8)  # a run on tables takes a file, a DataFrame or dicts instead

for site in run.sites:
    print(f"site {site}: {run.predict(row, site=site).prediction.item():.3f}")
print(f"a new site: {run.predict(row, side={'s': 0.5}).prediction.item():.3f}")
