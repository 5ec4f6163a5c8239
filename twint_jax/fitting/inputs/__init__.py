"""Reads data as people have it: arrays, frames, their labels, groups and windows."""
