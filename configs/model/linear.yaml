_target_: elmix.models.linear
