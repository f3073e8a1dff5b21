"""Time to an event, with right censoring. Read `timeline.py` and then `family.py`."""
