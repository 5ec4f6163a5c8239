"""Rows that are remote in a design: how they are found, tested, and kept from capturing a fit."""
