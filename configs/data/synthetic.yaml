_target_: elmix.data.synthetic.synthetic
rows: 200             # a site
features: 8           # inputs in a row
variation: 0.5        # how far the coefficients move with s; 0 makes all sites alike
noise: 0.1            # standard deviation of the target's noise
test_share: 0.2
heldout_share: 0.1
