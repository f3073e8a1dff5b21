_target_: elmix.principals.moments.Moments
probe: fresh            # a fresh held-out row each round, or one fixed row
