_target_: elmix.principals.local.Local
