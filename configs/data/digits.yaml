_target_: elmix.data.digits.digits
split: rotated        # rotated, even or dirichlet
max_angle: 30.0       # rotated: the sites' angles run from 0 to this many degrees
concentration: 0.3    # dirichlet: smaller gives each site fewer classes
test_share: 0.2
heldout_share: 0.1
