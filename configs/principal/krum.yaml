_target_: elmix.principals.krum.Krum
faulty: null            # faulty agents to withstand; null is the most that Krum allows
