"""Saved settings name `source.table` by this path. The work is done in `elmix.tables`."""
