"""Reads data as people have it: arrays, frames, their labels, and formulas."""
