"""Sample a fit's posterior with BlackJAX's NUTS (pip install blackjax)."""

import numpy as np

import jaxfish

jaxfish.configure()

data = jaxfish.read_catches("example")
priors = {"r": jaxfish.LogNormal(0.3, 0.7), "K": jaxfish.LogNormal(60_000, 1.0)}
fit = jaxfish.fit(data, time="annual", priors=priors)

posterior = fit.sample(1000)
print(posterior)
print("MSY, 95% from NUTS:       ", np.round(posterior.interval("msy")))
print("MSY, 95% from the Hessian:", np.round(fit.intervals()["msy"]))
print("Divergent steps:", posterior.divergences)
