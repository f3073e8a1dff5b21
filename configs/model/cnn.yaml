_target_: elmix.models.cnn
channels: [16, 32]    # one convolution and pooling for each
