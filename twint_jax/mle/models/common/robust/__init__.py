"""The robust estimator's mathematics, for any model that is a line or can be made one.

A line passes through any k rows, so with few rows maximum likelihood shrinks its scale onto some
that happen to line up, and calls the rest outliers. On real tables it does the same to the rows
whose spread is merely larger. So this estimator judges each row against the spread near it, keeps
the tails from getting very heavy, and takes its errors from a sandwich. Where heavy tails gain
little, its coefficients are those of least squares.

docs/robust.md has the method in full. Its constants were chosen by the trials in
benchmarks/real_tables.py and benchmarks/simulations.py.
"""
