"""`jax.grad` of a log-likelihood, and of the estimator itself."""

import jax
import jax.numpy as jnp

from twint_jax import mle
from twint_jax.stats import twint


def loglik(params, y):
    return twint.logpdf(y, **params).sum()


def main():
    jax.config.update("jax_enable_x64", True)
    truth = {"df": 3.0, "loc": 1.0, "scale": 2.0}
    y = twint.sample(jax.random.key(0), **truth, shape=(500,))
    for title, params in (("truth", truth), ("estimate", mle.estimate(y).params)):
        score = jax.grad(loglik)(params, y)
        print(f"Score at the {title}:", {name: round(float(s), 4) + 0 for name, s in score.items()})

    influence = jax.grad(lambda y: mle.estimate(y).params["loc"])(y)
    for title, row in (("central", jnp.argmin(abs(y - 1))), ("farthest", jnp.argmax(abs(y - 1)))):
        print(f"The {title} point, {y[row]:.1f}, moves loc by {influence[row]:.1e} a unit.")


if __name__ == "__main__":
    main()
