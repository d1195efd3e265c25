"""Make the simulated catch table that ships with jaxfish, and print it.

A fleet fishes a Schaefer stock down, eases off, and grows again. The fall and the recovery are
what let a fit tell a small, productive stock from a large, slow one.
"""

import numpy as np
from scipy.integrate import solve_ivp

R, K, Q, SIGMA = 0.4, 50_000, 0.002, 0.2
random = np.random.default_rng(1)
years = np.arange(1985, 2025)
rates = np.interp(years, [1985, 1997, 2003, 2007, 2014, 2024], [0.03, 0.36, 0.34, 0.1, 0.12, 0.3])

print(f"Simulated data: a Schaefer stock with r = {R} and K = {K} t; MSY = {R * K / 4:g} t a year")
print("year,catch,index")
biomass = K
for year, rate in zip(years, rates, strict=True):
    catch = round(rate * biomass * random.lognormal(0, 0.08))
    print(f"{year},{catch},{Q * biomass * random.lognormal(0, SIGMA):.2f}")
    path = solve_ivp(lambda t, b, c: R * b * (1 - b / K) - c, (0, 1), [biomass], args=(catch,))
    biomass = path.y[0, -1]
