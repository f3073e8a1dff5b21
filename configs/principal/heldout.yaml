_target_: elmix.principals.heldout.Heldout
alpha: 16.0             # the weight of the kernel against the held-out rows; large keeps P near w
rows_per_site: 12       # held-out rows of each site that the agents predict in a round
closing: 0.4            # the most closing local steps, as a share of all steps before them
