"""Which landing taxes should Lake Victoria's three fisheries pay, and does the fleet follow?"""

import numpy as np

import jaxfish

if __name__ == "__main__":
    jaxfish.configure()
    problem = jaxfish.load_scenario("lake-victoria-tax").problem
    print(jaxfish.equilibria(problem), end="\n\n")

    # The less the future is discounted, the higher the taxes, until the perch fishery closes.
    for discount in (5, 0.05):
        print(jaxfish.steady_state(problem.set(discount=discount)), end="\n\n")

    best = jaxfish.steady_state(problem)
    path = jaxfish.simulate(problem.set(horizon=150), control=best.tax)
    gap = np.max(np.abs(path.state[-1] / best.state - 1))
    print(f"After 150 years of those taxes the fishery is within {gap:.0e} of the optimum.\n")

    print(jaxfish.continuation(problem, "tau1", 0, 1000))
