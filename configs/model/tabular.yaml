_target_: elmix.models.tabular.Tabular
width: auto           # of the hidden layers; auto follows the number of rows
