"""A case with its inputs and its few compiled programs, which all clauses share."""

import functools
import zlib
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

from randprox_jax.functions._conjugate import Conjugate
from tests.functions.layout import Layout

BATCH = 24
# Compilation is nearly all of the cost, and these options cut it to a fraction.
OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
if jax.__version_info__ < (0, 11):
    OPTIONS["xla_cpu_use_fusion_emitters"] = False
quick_jit = functools.partial(jax.jit, compiler_options=OPTIONS)


def batched(program):
    """The program under `jit` and `vmap`, from NumPy to NumPy."""
    compiled = quick_jit(jax.vmap(program))
    return lambda *arguments: jax.tree.map(np.asarray, compiled(*arguments))


def single(x):
    """The nearest numbers that float32 holds exactly."""
    return np.asarray(x, np.float32).astype(float)


class Subject:
    """Programs take rows of `inputs`: the flat point, then the step, then the flat parameters."""

    def __init__(self, case):
        self.case = case
        self.layout = Layout.of_shapes(case.like, case.complex)
        self.parameter_layout = Layout(tuple(case.parameters))
        self.parameters = self.parameter_layout.flatten(tuple(case.parameters)).astype(float)
        self.size = self.layout.size
        self.function = case.build(*case.parameters)
        self.like = jax.eval_shape(lambda x: x, self.layout.unflatten(np.zeros(self.size)))
        self.splits = self.function.splits_by_rows(self.like)

        random = self.random("points")
        sizes = case.scale * np.resize([1.0, 0.1, 5.0, 0.4, 2.0], BATCH)[:, None]
        self.points = single(sizes * random.normal(size=(BATCH, self.size)))
        self.points[3::8] = np.abs(self.points[3::8])
        self.steps = single(np.exp(random.uniform(-2.5, 2, BATCH)))
        self.generic = self.inputs(self.points, self.steps)

        self._evaluate = batched(self._values)
        self.first_order = batched(self._first_order)
        self.second_order = batched(self._second_order)
        self.structured = batched(self._structured)

    def random(self, purpose):
        return np.random.default_rng(zlib.crc32(f"{self.case.name}: {purpose}".encode()))

    def inputs(self, points, steps):
        points = np.resize(points, (BATCH, self.size))
        return np.c_[points, np.resize(steps, BATCH), np.tile(self.parameters, (BATCH, 1))]

    def evaluate(self, inputs, dtype=np.float64):
        """What is known of the function and, as `.dual`, of its conjugate at v / step."""
        primal, dual = self._evaluate(inputs.astype(dtype))
        v, step = inputs[:, : self.size], inputs[:, self.size, None]
        dual = SimpleNamespace(v=v / step, step=1 / step, **dual) if dual else None
        return SimpleNamespace(v=v, step=step, dual=dual, **primal)

    @functools.cached_property
    def kinks(self):
        """Inputs at zero, ties, the case's own points, and edges that the prox lands on."""
        own = [self.layout.flatten(point) for point in self.case.kinks]
        assert len(own) <= 8, "a case has room for 8 kinks"
        ones = np.ones(self.size)
        points = [0 * ones, ones, -ones, 3 * ones, np.eye(self.size)[0], *own]
        points += [*np.round(self.points[:5])]
        if self.function.has_prox:
            points += [*self.evaluate(self.generic).prox]
        return self.inputs(np.array(points[:BATCH]), 1.0)

    def unpack(self, row):
        parameters = self.parameter_layout.unflatten(row[self.size + 1 :], jax.lax.complex)
        return self.case.build(*parameters), self._tree(row[: self.size]), row[self.size]

    def _tree(self, flat):
        return self.layout.unflatten(flat, jax.lax.complex)

    def _flat(self, x):
        return self.layout.flatten(x, jnp)

    def _facts(self, function, v, step, is_dual):
        facts = {"smoothness": function.smoothness, "convexity": function.strong_convexity}
        points = [v]
        if function.has_prox:
            points.append(function.prox(v, step))
            facts["prox"] = self._flat(points[1])
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *points)
        try:
            values = jax.vmap(function.__call__)(stacked)
            facts["value"], facts["value_at_prox"] = values[0], values[-1]
        except NotImplementedError:
            if not is_dual:
                raise
        if function.is_smooth:
            grads = jax.vmap(lambda x: self._flat(function.grad(x)))(stacked)
            facts["grad"], facts["grad_at_prox"] = grads[0], grads[-1]
        return facts

    def _values(self, row):
        function, v, step = self.unpack(row)
        primal = self._facts(function, v, step, is_dual=False)
        # Moreau's identity is one piece of code, so float64 is enough for it.
        if not function.has_prox or (row.dtype == np.float32 and type(self.conjugate) is Conjugate):
            return primal, {}
        scaled = jax.tree.map(lambda leaf: leaf / step, v)
        return primal, self._facts(function.conjugate(), scaled, 1 / step, is_dual=True)

    @functools.cached_property
    def conjugate(self):
        """The conjugate without its numbers: enough for its type and flags."""
        return jax.eval_shape(lambda function: function.conjugate(), self.function)

    def mapping(self, row):
        """The prox, or the gradient of a function that has none."""
        function, v, step = self.unpack(row)
        return self._flat(function.prox(v, step) if function.has_prox else function.grad(v))

    def _first_order(self, row, direction, cotangent):
        answer, linear = jax.linearize(self.mapping, row)
        return answer, linear(direction), jax.linear_transpose(linear, row)(cotangent)[0]

    def _second_order(self, row, direction, other, cotangent):
        def slope(row):
            return jax.jvp(self.mapping, (row,), (direction,))[1]

        _, linear = jax.linearize(slope, row)
        return linear(other), jax.linear_transpose(linear, row)(cotangent)[0]

    def _structured(self, row, steps, order):
        """The prox of the factorized function with an array of steps, and that of its rows."""
        function, v, step = self.unpack(row)
        steps = jax.tree.map(jnp.real, self._tree(steps))
        factorized, facts = function.factorized(), {}
        if jax.tree.structure(factorized) != jax.tree.structure(function):
            facts["factorized"] = self._flat(factorized.prox(v, step))
        if function.has_weighted_prox:
            facts["weighted"] = self._flat(factorized.prox(v, steps))
        if self.splits:
            # Each row takes the step of its first entry.
            steps = jax.tree.map(lambda s: s[(slice(None), *[slice(1)] * (s.ndim - 1))], steps)
            terms = factorized.rows(order, self.like)
            x = terms.prox(*jax.tree.map(lambda leaf: leaf[order], (v, steps)))
            first = jax.tree.map(lambda leaf: leaf[:1], x)
            facts["first_row_value"] = factorized.rows(order[:1], self.like)(first)
            facts["rows"] = self._flat(jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], x))
        return facts
