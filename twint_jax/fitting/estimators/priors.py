"""Learns what a batch's series share, by maximum marginal likelihood.

Least squares comes first. With normal noise, the moments of its log variances give the prior, as in
section 6.2 of Smyth (2004). With heavy tails they are a start, from which Newton's method climbs.
Each of its steps fits a sample of the series, and takes its curvature from their scores.
"""

import dataclasses

import numpy as np
from scipy import optimize, special

from twint_jax.fitting.estimators.base import are_shapes, free_family, residual_df
from twint_jax.fitting.execution import blocks, solving
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.core.status import LAST_WITH_ESTIMATE
from twint_jax.mle.models.common.robust.pooled import Prior

LEAST_SERIES = 10
_SAMPLE = 2000  # series; more would change the prior by under 3%
_MOST_STEPS = 20
_SETTLED = 0.05  # the gain in log-likelihood that a step expects; a third of a standard error

_FIRST_DF = 4.0  # of the noise
# A heavier tail passes off noisy series as quiet ones with outliers. On 6 rows of spoiled noise,
# a df of 1.25 made 10% of the discoveries false, for a promise of 5%.
_HEAVIEST_DF = 1.75
_PRIOR_DF = (0.5, 200.0)  # beyond the last, no p-value would notice the difference
_LONGEST_STEP = 0.5  # in the log scale and the pattern; and half of that, in the other two
_TAIL = 2  # its place in a point of the climb
_RIDGE = 4.0  # on the pattern, which matters only if the series are few


def _under(task: Task, prior: Prior[np.ndarray], noise_df: float | None) -> Task:
    """The task with this prior; and with the noise's df held at this value, unless it is None."""
    fixed = task.series.fixed
    fixed = fixed if noise_df is None else np.where(are_shapes(task), noise_df, fixed)
    vector = np.hstack(prior).reshape((1,) * len(task.batch) + (-1,))
    return dataclasses.replace(task, series=task.series._replace(fixed=fixed, prior=vector))


def _sample(task: Task) -> np.ndarray:
    """The series to learn from. They are chosen by the far digits of each one's kurtosis, so that
    neither their order, nor their units, nor another series has any say."""
    if task.count <= _SAMPLE:
        return np.arange(task.count)
    lots = np.empty(task.count)

    def draw(positions: np.ndarray) -> None:
        y = task.take(positions).data.y.astype(float)
        counts = np.isfinite(y).sum(axis=1, keepdims=True)
        offsets = np.nan_to_num(y - np.nansum(y, axis=1, keepdims=True) / counts)
        squares = (offsets / np.abs(offsets).max(axis=1, keepdims=True)) ** 2
        lots[positions] = 1000 * np.sum(squares**2, axis=1) / squares.sum(axis=1) ** 2 % 1

    blocks.for_each(task, draw)
    return np.sort(np.argsort(lots, kind="stable")[:_SAMPLE])  # a constant's NaN comes last


def _log_variances(task: Task, blank: Prior[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Those of least squares, and their degrees of freedom, for the series that have any noise."""
    solution = solving.run(_under(task, blank, noise_df=np.inf))
    scales = task.model.layout.unflatten(solution.values)["scale"]
    df = residual_df(task, solution)
    is_usable = (solution.status <= LAST_WITH_ESTIMATE) & (df > 0) & (scales > 0)
    if is_usable.sum() < LEAST_SERIES:
        raise ValueError(
            f"pool=True has too few series to learn a prior from. It needs {LEAST_SERIES} that "
            f"have noise and more rows than coefficients, and has {is_usable.sum()}. Leave it out, "
            "or see that axis and by give the series that you mean."
        )
    return 2 * np.log(scales[is_usable]), df[is_usable]


def _by_moments(log_variances: np.ndarray, df: np.ndarray) -> tuple[float, float]:
    """The prior's log scale and degrees of freedom. It is worth at most all the other residuals."""
    unbiased = log_variances - special.digamma(df / 2) + np.log(df / 2)
    excess = np.var(unbiased, ddof=1) - np.mean(special.polygamma(1, df / 2))
    most = df.sum() - df.max()
    if excess <= special.polygamma(1, most / 2):  # the variances may well be all the same
        return (special.logsumexp(log_variances) - np.log(len(df))) / 2, most
    half = optimize.brentq(lambda half: special.polygamma(1, half) - excess, 1e-4, most / 2)
    return (unbiased.mean() + special.digamma(half) - np.log(half)) / 2, 2 * half


def _newton_step(information: np.ndarray, gradient: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    step = np.zeros_like(gradient)
    step[is_free], *_ = np.linalg.lstsq(information[np.ix_(is_free, is_free)], gradient[is_free])
    return step


class _Climb:
    """Its points have the log scale, 1 / df, the tail's coordinate and the pattern."""

    def __init__(self, sample: Task, series: int):
        self._sample = sample
        self._holds_tail = not sample.free()[:, are_shapes(sample)].all()
        with own_settings():
            self._family = free_family(sample)
            self.first_tail, heaviest = map(self._tail_of, (_FIRST_DF, _HEAVIEST_DF))
        width = sample.model.detail_sizes["spread"] - 1
        # A few series cannot show that their scales are much alike.
        least_df, most_df = _PRIOR_DF[0], min(_PRIOR_DF[1], series / 2)
        self.lower = np.array([-np.inf, 1 / most_df, 0, *[-np.inf] * width])
        self.upper = np.array([np.inf, 1 / least_df, heaviest, *[np.inf] * width])
        self._ridge = np.array([0, 0, 0, *[_RIDGE] * width])
        self._longest = _LONGEST_STEP * np.array([1, 0.5, 0.5 * heaviest, *[1] * width])

    def _tail_of(self, df: float) -> float:
        family = self._family
        return float(family.coordinates(family.vector(family.shapes_like_twin(df)))[0])

    def at(self, task: Task, point: np.ndarray, is_learning: bool) -> Task:
        log_scale, inverse_df, tail, *pattern = point
        prior = Prior(*map(np.asarray, (log_scale, 1 / inverse_df, float(is_learning), pattern)))
        if self._holds_tail:
            return _under(task, prior, None)
        with own_settings():
            return _under(task, prior, float(self._family.shapes(self._family.vector([tail]))[0]))

    def _scores(self, point: np.ndarray) -> np.ndarray:
        """Each series' gradient of its log marginal likelihood, by Fisher's identity."""
        solution = solving.run(self.at(self._sample, point, is_learning=True))
        means = solution.details["scores"]
        has_noise = (solution.status <= LAST_WITH_ESTIMATE) & np.isfinite(solution.loglik)
        u, log_u, *others = means[has_noise & np.isfinite(means).all(axis=1)].T
        df = 1 / point[1]
        in_df = (1 - u + log_u + np.log(df / 2) - special.digamma(df / 2)) / 2
        return np.column_stack([df * (1 - u), -(df**2) * in_df, *others])

    def _step(
        self, point: np.ndarray, gradient: np.ndarray, information: np.ndarray, tail_reach: float
    ) -> np.ndarray:
        """Newton's. The tail's part is the least to be trusted, so it is cut to its reach first,
        and the others are then found for that."""
        is_free = np.where(gradient > 0, point < self.upper, point > self.lower)
        is_free[_TAIL] &= not self._holds_tail
        of_tail = _newton_step(information, gradient, is_free)[_TAIL].clip(-tail_reach, tail_reach)
        of_tail = np.clip(of_tail, *(end[_TAIL] - point[_TAIL] for end in (self.lower, self.upper)))
        is_free[_TAIL] = False
        step = _newton_step(information, gradient - information[_TAIL] * of_tail, is_free)
        step /= max(1, np.max(np.abs(step) / self._longest))
        step[_TAIL] = of_tail
        return np.clip(point + step, self.lower, self.upper) - point

    def peak(self, point: np.ndarray) -> np.ndarray:
        step = last_gradient = np.zeros_like(point)
        tail_reach = self._longest[_TAIL]
        for _ in range(_MOST_STEPS):
            scores = self._scores(point)
            gradient = scores.sum(axis=0) - self._ridge * point
            centred = scores - scores.mean(axis=0) if len(scores) else scores
            information = centred.T @ centred + np.diag(self._ridge)
            # The scores' products give the curvature only if the model is right. So along the last
            # step it is replaced by what that step found, as in BFGS.
            change, expected = last_gradient - gradient, information @ step
            if change @ step > 0:
                information += np.outer(change, change) / (change @ step)
                information -= np.outer(expected, expected) / (expected @ step)
            earlier, last_gradient = step, gradient
            step = self._step(point, gradient, information, tail_reach)
            if step[_TAIL] * earlier[_TAIL] < 0:  # it turns back, so the peak lies between
                tail_reach = abs(earlier[_TAIL]) / 2
                step = self._step(point, gradient, information, tail_reach)
            point = point + step
            if abs(gradient @ step) / 2 < _SETTLED:
                break
        return point


def with_learnt_prior(task: Task) -> Task:
    width = max(task.model.detail_sizes["spread"] - 1, 0)
    blank = Prior(np.zeros(()), np.zeros(()), np.ones(()), np.zeros(width))
    if not width:  # the noise is normal
        log_scale, prior_df = map(np.asarray, _by_moments(*_log_variances(task, blank)))
        return _under(task, Prior(log_scale, prior_df, np.zeros(()), blank.pattern), None)

    sample = task if task.count <= _SAMPLE else task.subset(_sample(task))
    log_variances, df = _log_variances(sample, blank)
    climb = _Climb(sample, len(df))
    typical = np.median(log_variances - np.log(special.chdtri(df, 0.5) / df)) / 2
    start = np.array([typical - 0.3, 1 / 5, climb.first_tail, *blank.pattern])
    return climb.at(task, climb.peak(np.clip(start, climb.lower, climb.upper)), is_learning=False)
