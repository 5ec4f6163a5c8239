"""The twin-t beside the t, as a proposal for importance sampling of a normal target.

A proposal needs heavier tails than its target, but wastes the draws that land in them. The figure
of merit is the effective sample size, as a share of the draws.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from twint_jax.distributions import MultivariateTwinT

DF = 5.0
DRAWS = 50_000
SCALES = np.geomspace(0.7, 3, 60)


def effective_shares(proposal, scales):
    """The percentage of its draws that count, for the proposal stretched by each scale."""
    draws = proposal.sample(jax.random.key(0), (DRAWS,))
    log_proposal = proposal.log_prob(draws)
    squares = jnp.sum(draws**2, axis=-1)
    # Stretching changes the proposal's density by a constant, which normalised weights ignore.
    weights = jax.nn.softmax(-0.5 * np.square(scales)[:, None] * squares - log_proposal, axis=-1)
    return 100 / (DRAWS * jnp.sum(weights**2, axis=-1))


print(f"{'dimensions':12}{'best t':>8}{'twin-t at that scale':>22}{'best twin-t':>13}")
for dim in (1, 4, 20):
    of_t = effective_shares(dist.MultivariateStudentT(DF, np.zeros(dim), np.eye(dim)), SCALES)
    of_twin = effective_shares(MultivariateTwinT(DF, scale_tril=np.eye(dim)), SCALES)
    print(f"{dim:<12}{of_t.max():7.0f}%{of_twin[of_t.argmax()]:21.0f}%{of_twin.max():12.0f}%")
