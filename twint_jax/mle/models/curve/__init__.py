"""Nonlinear regression on a user's curve."""
