"""Lake Albert by the textbook sweep, the safeguarded sweep and direct ascent."""

import jaxfish

jaxfish.configure()
problem = jaxfish.load_scenario("lake-albert-effort").problem
solutions = [
    jaxfish.optimize(problem, "fbs", relaxation=0.5),
    jaxfish.optimize(problem, "fbs"),
    jaxfish.optimize(problem, "direct"),
]
for solution in solutions:
    print(f"{solution.method}: profit {solution.objective:.6f}. {solution.message}")
jaxfish.plot.solution(*solutions).savefig("policies.png")
jaxfish.plot.convergence(*solutions).savefig("convergence.png")
