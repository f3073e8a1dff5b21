_target_: elmix.principals.median.Median
