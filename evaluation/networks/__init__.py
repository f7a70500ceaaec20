"""PyPSA networks: reduce one to a few periods, link its storage, and judge the result.

PyPSA is an optional extra, so nothing here imports it before it is needed.
"""
