"""Designs from formulas.

formulaic parses a formula into terms, runs each factor's code, and encodes the factors under a
model spec, which fixes the design's columns and their names. Between those steps we choose the
rows, so that transforms see whole columns, and count the columns before any are allocated.
"""
