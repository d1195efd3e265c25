"""A model of your own: write the biology and the profit, and every verb works on it."""

import jax.numpy as jnp

import jaxfish


class Reserve(jaxfish.Model):
    """Fish move between a fishing ground and a reserve, and are caught on the ground alone."""

    r: float = 0.8
    K: float = 50.0
    mixing: float = 0.3
    price: float = 2.0
    cost: float = 15.0
    states = ("ground", "reserve")
    controls = ("effort",)

    def dynamics(self, t, state, control):
        spill = self.mixing * (state[1] - state[0])
        return self.r * state * (1 - state / self.K) + jnp.stack(
            [spill - control[0] * state[0], -spill]
        )

    def profit(self, t, state, control):
        return (self.price * state[0] - self.cost - 5 * control[0]) * control[0]


if __name__ == "__main__":
    jaxfish.configure()
    problem = jaxfish.Problem(Reserve(), initial=[20, 40], horizon=20, discount=0.05, upper=2)
    print(jaxfish.simulate(problem, control=0.3))
    for method in ("fbs", "direct", "newton"):
        print(jaxfish.optimize(problem, method))
    print(jaxfish.equilibria(problem.set(control=0.3)))
    print(jaxfish.reference_points(problem))
    print(jaxfish.steady_state(problem))
