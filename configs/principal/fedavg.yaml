_target_: elmix.principals.fedavg.FedAvg
