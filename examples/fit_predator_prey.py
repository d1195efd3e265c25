"""Fit a two-species model to simulated counts, from a guess that has only the signs right."""

import numpy as np

import jaxfish
from jaxfish.models import Effort, Fishery, FoodWeb, Market

jaxfish.configure()
ecology = FoodWeb(r=[0.55, -0.8], A=[[0, -0.028], [0.024, 0]])
model = Fishery(ecology, Effort([1, 1]), Market([1, 1]), species=("prey", "predator"))
truth = jaxfish.Problem(model, initial=[34, 6], horizon=20, intervals=20)
path = jaxfish.simulate(truth, substeps=8)
counts = path.state * np.random.default_rng(0).lognormal(0, 0.15, path.state.shape)

guess = truth.set(r=[1, -1], A=[[0, -1], [1, 0]], initial=1)
data = {"time": path.time, "prey": counts[:, 0], "predator": counts[:, 1]}
print(jaxfish.fit(data, guess, estimate=["r", "A[1,2]", "A[2,1]", "initial"]))
