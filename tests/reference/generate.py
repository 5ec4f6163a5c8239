"""Write table.csv from the paper's densities by mpmath quadrature.

No closed form of the library is used: normalisers and tails are integrals, and derivatives are
central differences in high precision. Inputs are float32 numbers, so both precisions share rows.

    python tests/reference/generate.py [FAMILY ...]

With no family named, it writes the rows of all.
"""

import csv
import multiprocessing
import sys
from itertools import pairwise
from pathlib import Path

import mpmath as mp
import numpy as np
from mpmath.calculus.quadrature import GaussLegendre

mp.mp.dps = 45
INF = float("inf")
STEP = mp.mpf(10) ** -14
RULE = GaussLegendre(mp.mp).calc_nodes(4, 170)

DFS = (0.25, 0.6, 1, 2, 3.5, 9, 40, 700, 2e4, 3e6, 1e9, INF)
SHAPES = {
    "twint": [(df,) for df in DFS],
    "two_piece": [(0.25, 10), (1.5, 0.1), (5, 1), (30, 2.5), (1e9, 10), (INF, 0.5)],
    "jones_faddy": [
        *[(0.25, 0.25), (0.25, 1e3), (1e3, 0.5), (0.8, 1.9), (2, 2), (12, 3)],
        *[(70, 110), (600, 600), (1e3, 60), (1e3, 900)],
    ],
    "azzalini": [
        *[(0.25, 1), (0.25, -0.4), (1, -1), (3, 0), (6, 0.999), (45, 1), (3e3, -1)],
        *[(1e6, 0.5), (1e9, 1), (INF, 0.7)],
    ],
    "generalized": [
        *[(0.5, 0.25), (0.5, 1e6), (0.8, 5), (1, 2), (1.5, 300), (2, 1.5), (3, INF)],
        *[(8, 0.25), (8, 20), (8, 1e6)],
    ],
    "logistic": [()],
}
SIGNED = {("azzalini", 1)}  # the shapes that are not positive, by family and place
# For the multivariate families, rows describe the Mahalanobis distance.
RADIAL = [
    *[("multivariate", (df,), dim) for df, dim in [(0.25, 2), (4, 3), (0.5, 50), (60, 100)]],
    *[("multivariate", (1e9,), 10), ("multivariate", (INF,), 5)],
    *[("multivariate_generalized", (0.5, 3), 10), ("multivariate_generalized", (8, 0.25), 2)],
    ("multivariate_generalized", (1.5, 1e6), 30),
]
OFFSETS = (1e-6, 0.3, 0.9, 1.05, 1.4, 1.8, 2.2, 2.3, 3.2, 6, 13, 37, 1e3, 1e8, 1e19, 3e38, 1.5e308)


def log_p(x, df):
    """log p(x) of the paper, from the quarter-power form that does not cancel."""
    s = x * x / df
    c = mp.sqrt(1 + s * s)
    root = mp.sqrt(c) + abs(x) / mp.sqrt(df)
    return 2 * mp.log(root if x > 0 else 1 / ((c + s) * root)) - mp.log(2 * (c + s))


def log_kernel(family, dim, x, first=None, second=None):
    if family == "logistic":
        return -abs(x) - 2 * mp.log1p(mp.exp(-abs(x)))
    if family == "jones_faddy":
        df = first + second
        return ((first + 0.5) * log_p(x, df) + (second + 0.5) * log_p(-x, df)) / 4
    if family.endswith("generalized"):
        w = abs(x) ** first
        return -w if second == INF else -(second + dim / first) * mp.asinh(w / second)
    if family == "two_piece":
        x = x / second if x > 0 else x * second
    if first == INF:
        return -x * x / 2
    return -(first + dim) / 2 * mp.asinh(x * x / first)


def density(family, dim, x, shapes):
    """Unnormalised, and linear in phi so that phi = +-1 can be differenced."""
    value = mp.exp(log_kernel(family, dim, x, *shapes)) * abs(x) ** (dim - 1)
    if family != "azzalini" or shapes[0] == INF:
        return value
    df, phi = shapes
    return value * ((1 + phi) * mp.exp(log_p(x, df)) + (1 - phi) * mp.exp(log_p(-x, df)))


def variants(family, shapes):
    """The shapes, then each moved up and down: in its log, or if it is signed in itself."""
    yield shapes
    for k, value in enumerate(shapes):
        for step in (STEP, -STEP):
            moved = value + step if (family, k) in SIGNED else value * mp.exp(step)
            yield (*shapes[:k], moved, *shapes[k + 1 :])


def segment(f, cases, sign, ends):
    """Integrate between two values of log|x|, from the higher end until nothing is left."""

    def height(v, shapes=cases[0]):
        return f(sign * mp.exp(v), shapes) * mp.exp(v)

    def panel(a, b, shapes=cases[0]):
        return abs(b - a) / 2 * sum(w * height((a + b + t * (b - a)) / 2, shapes) for t, w in RULE)

    at, stop = sorted(ends, key=lambda v: -height(v) if mp.isfinite(v) else 1)
    direction, width = mp.sign(stop - at), mp.mpf(1)
    slope = abs(mp.log(height(at + STEP) / height(at))) / STEP + STEP
    if slope > 1e15:  # Laplace's method is exact to 1 / slope, which is lost in a log this large
        return np.array([height(at, shapes) / slope for shapes in cases])
    total, width = np.array([mp.mpf(0)] * len(cases)), min(width, 8 / slope)

    def remains(v):
        # At phi = +-1 the slope in phi has a heavier tail than the density has.
        change, so_far = abs(height(v, cases[-1]) - height(v)), abs(total[-1] - total[0])
        return height(v) > total[0] * 1e-26 or change > (so_far + STEP * total[0]) * 1e-18

    while at != stop and remains(at):
        while True:
            end = stop if width >= abs(stop - at) else at + direction * width
            whole, middle = panel(at, end), (at + end) / 2
            if abs(panel(at, middle) + panel(middle, end) - whole) < 1e-21 * (total[0] + whole):
                break
            width = abs(end - at) / 2
        total += np.array([whole, *(panel(at, end, shapes) for shapes in cases[1:])])
        at, width = end, min(3 * width, 30)
    return total


def points(family, shapes, dim):
    offsets = [sign * value for value in OFFSETS for sign in (1, -1)]
    if family == "jones_faddy":  # the bulk may lie far from 0
        a, b = shapes
        p = (a + 0.5) / (a + b + 1)
        mode = (a + b) ** 0.5 * (p**0.5 - (1 - p) ** 0.5) / (2**0.75 * (p * (1 - p)) ** 0.125)
        offsets = [mode + value for value in offsets] + [0.0]
    elif dim > 1:
        bulk = (dim / shapes[0]) ** (1 / shapes[0]) if len(shapes) == 2 else dim**0.5
        offsets = [*OFFSETS, *(bulk * factor for factor in (0.5, 0.9, 1, 1.1, 1.3))]
    return sorted({float(np.float32(x)) if abs(x) < 3.4e38 else x for x in offsets})


def rows(task):
    family, shapes, dim = task
    shapes = [float(np.float32(value)) for value in shapes]
    cases = list(variants(family, tuple(map(mp.mpf, shapes))))
    xs = points(family, shapes, dim)
    knots = sorted({-INF if dim == 1 else 0.0, 0.0, *xs, INF})

    def f(x, shapes):
        return density(family, dim, x, shapes)

    pieces = [
        segment(f, cases, mp.sign(a + b), [mp.log(abs(mp.mpf(a))), mp.log(abs(mp.mpf(b)))])
        for a, b in pairwise(knots)
    ]
    total, table = sum(pieces), []
    for x in xs:
        lower, upper = (sum(part) / total for part in np.split(pieces, [knots.index(x)]))
        pdf = np.array([f(mp.mpf(x), case) for case in cases]) / total
        tail = lower if lower[0] < upper[0] else upper
        slopes = [
            (mp.re(values[2 * k + 1] - values[2 * k + 2]) / values[0] / (2 * STEP))
            if (family, k) in SIGNED
            else mp.log(values[2 * k + 1] / values[2 * k + 2]) / (2 * STEP)
            for k in range(len(shapes))
            for values in (pdf, tail)
        ]
        numbers = [mp.log(pdf[0]), mp.log(lower[0]), mp.log(upper[0]), *slopes]
        table.append(
            [family, dim, *[*shapes, "", ""][:2], x, *(f"{float(v):.16g}" for v in numbers)]
        )
    return table


if __name__ == "__main__":
    tasks = [(family, shapes, 1) for family, cases in SHAPES.items() for shapes in cases] + RADIAL
    wanted = set(sys.argv[1:]) or {family for family, _, _ in tasks}
    path = Path(__file__).with_name("table.csv")
    _, *earlier = csv.reader(path.read_text().splitlines())
    with multiprocessing.Pool() as pool:
        tables = pool.map(rows, [task for task in tasks if task[0] in wanted], chunksize=1)
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        # Derivatives are in log(shape), or in a signed shape; dlogtail is that of the smaller tail.
        names = "family dim shape1 shape2 x logpdf logcdf logsf"
        writer.writerow(f"{names} dlogpdf_1 dlogtail_1 dlogpdf_2 dlogtail_2".split())
        writer.writerows(row for row in earlier if row[0] not in wanted)
        writer.writerows(row for table in tables for row in table)
