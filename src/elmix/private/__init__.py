"""The mathematics of differential privacy. It knows no files, folders or commands.

Read `noised.py`, which is all that sends anything, then `learning.py` and `home.py`.
"""
