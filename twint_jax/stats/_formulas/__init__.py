"""The mathematics of each family, at loc 0 and scale 1, gathered into its `declaration`.

The notation is that of docs/families.md. `radial`, `symmetric` and `skewing` hold what several
families share.
"""
