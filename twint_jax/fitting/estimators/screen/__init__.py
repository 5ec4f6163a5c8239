"""Rows that are remote in the covariates: how they are found, and whether they are set aside.

This runs in NumPy. Arrays have the series on their first axis, and their rows on their last.
"""
