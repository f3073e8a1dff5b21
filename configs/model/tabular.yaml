_target_: elmix.models.tabular.Tabular
width: auto           # of the hidden layers; auto follows the number of rows
version: 3            # of the model's constants; a saved run keeps its own
