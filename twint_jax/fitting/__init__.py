"""The eager front door: NumPy or pandas in, results out. Each model has a folder.

A call reads its `inputs` into a task, hands that to `execution`, and wraps the answer in `results`.
"""
