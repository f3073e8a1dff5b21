_target_: elmix.models.mlp
hidden: [32]          # widths of the hidden layers
