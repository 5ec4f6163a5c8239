"""Fits of a few series, in which the search and a user's function are compiled apart."""
