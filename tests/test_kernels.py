"""The scalar expansion of a model must be the model, whatever operations it is written in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfish.core.lanes import kernel, over_lanes

FUNCTIONS = {
    "products": lambda a, x: a @ x + x @ a + jnp.einsum("ij,ik,k->j", a, a, x),
    "reductions": lambda a, x: jnp.sum(a * x, axis=0) * jnp.prod(x) + jnp.mean(a),
    "rearranging": lambda a, x: jnp.concatenate([x[::-1][:2], a.T[1, 2:]]) + jnp.roll(x, 1),
    "branches": lambda a, x: jnp.where(x > 1, jnp.sqrt(x), jnp.clip(x, 0.7, 0.9) ** a[0]),
    "zeros": lambda a, x: jnp.zeros(3) * x + jnp.exp(jnp.zeros(3)) / a[1] - jnp.eye(3) @ x,
    "integers": lambda a, x: (jnp.arange(3) // 2) * x + jnp.floor(3 * x) % 2,
    "no scalar form": lambda a, x: jnp.linalg.solve(a + 3 * jnp.eye(3), x.at[0].set(x.max())),
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_kernel_equals_plain_vmap(function):
    rng = np.random.default_rng(0)
    a, x = jnp.asarray(rng.uniform(0.5, 1.5, (3, 3, 7))), rng.uniform(0.5, 1.5, (3, 7))
    expected = jax.vmap(function, -1, -1)(a, x)
    np.testing.assert_allclose(kernel(function, a, (3,))(x), expected, rtol=1e-13)


def test_nested_batches_fill_the_lanes_in_order():
    def product(a, b):
        return over_lanes(lambda a, b: a * b, a, b, chunk=4)

    a, b = jnp.arange(3.0), jnp.arange(10.0).reshape(5, 2)
    found = jax.vmap(jax.vmap(product, (None, 0)), (0, None))(a, b)
    np.testing.assert_array_equal(found, a[:, None, None] * b)
