"""Sample a fit's posterior with BlackJAX's NUTS (pip install blackjax)."""

import jax
import numpy as np

import jaxfish

jaxfish.configure()
import blackjax  # noqa: E402  Importing it starts JAX, so it must follow configure().

data = jaxfish.read_catches("example")
priors = {"r": jaxfish.LogNormal(0.3, 0.7), "K": jaxfish.LogNormal(60_000, 1.0)}
fit = jaxfish.fit(data, time="annual", priors=priors)

warm_key, sample_key = jax.random.split(jax.random.key(0))
warmup = blackjax.window_adaptation(blackjax.nuts, fit.log_density, is_mass_matrix_diagonal=False)
(state, tuning), _ = warmup.run(warm_key, fit.position, num_steps=500)
sampler = blackjax.nuts(fit.log_density, **tuning)
_, (states, steps) = blackjax.util.run_inference_algorithm(sample_key, sampler, 2000, state)

msy = np.exp(states.position["log_r"] + states.position["log_K"]) / 4
print("MSY, 95% from NUTS:       ", np.quantile(msy, [0.025, 0.975]).round())
print("MSY, 95% from the Hessian:", np.round(fit.intervals()["msy"]))
print("Divergent steps:", int(steps.is_divergent.sum()))
