_target_: elmix.principals.heldout.Heldout
alpha: 16.0             # the pull towards plain averaging, against the held-out rows
rows_per_site: 12       # held-out rows of each site on which it is judged in a round
closing: 0.4            # the closing steps, as a share of all steps before them
