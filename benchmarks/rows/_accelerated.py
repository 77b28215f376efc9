"""Accelerated proximal gradient in plain JAX: the loop that a user would write for one problem."""


def fista(step, start, count, momentum=lambda k: k / (k + 3)):
    """`count` times x <- step(x + momentum(k) (x - the x before)), for a pytree x."""
    import jax

    def body(points, k):
        x, ahead = points
        new = step(ahead)
        return (new, jax.tree.map(lambda a, b: a + momentum(k) * (a - b), new, x)), None

    return jax.lax.scan(body, (start, start), jax.numpy.arange(count))[0][0]
