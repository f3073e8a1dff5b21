"""Hydra config groups, installed as `elmix.configs`."""
