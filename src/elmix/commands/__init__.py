"""The command line: parsing, Hydra and starting ranks."""
