_target_: elmix.principals.trimmed_mean.TrimmedMean
trim: 0.25              # the share of agents dropped at each end of every coordinate
