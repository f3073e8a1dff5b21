_target_: elmix.principals.kernel.Kernel
