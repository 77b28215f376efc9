"""A case with its inputs and its few compiled programs, which all clauses share."""

import contextlib
import functools
import zlib
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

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


def batched(program, vectorize=False):
    """The program on each row, from NumPy to NumPy. A loop is cheaper to trace than `vmap`."""
    looped = lambda *rows: jax.lax.map(lambda row: program(*row), rows)  # noqa: E731
    compiled = quick_jit(jax.vmap(program) if vectorize else looped)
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

        self._primal = batched(self._primal_facts)
        self._dual = batched(self._dual_facts)
        self.reverse = batched(self._reverse, vectorize=True)
        self.second_order = batched(self._second_order)
        self.structured = batched(self._structured)

    def random(self, purpose):
        return np.random.default_rng(zlib.crc32(f"{self.case.name}: {purpose}".encode()))

    def inputs(self, points, steps):
        points = np.resize(points, (BATCH, self.size))
        return np.c_[points, np.resize(steps, BATCH), np.tile(self.parameters, (BATCH, 1))]

    def evaluate(self, inputs, dtype=np.float64, dual=False):
        """What is known of the function, or of its conjugate, at these inputs and at their prox."""
        program, inputs = self._dual if dual else self._primal, inputs.astype(dtype)
        facts = program(inputs)
        if "prox" in facts:
            again = program(np.c_[facts["prox"], inputs[:, self.size :]].astype(dtype))
            facts |= {f"{name}_at_prox": again[name] for name in ("value", "grad") if name in again}
        v, step = np.split(inputs[:, : self.size + 1].astype(float), [self.size], 1)
        return SimpleNamespace(v=v, step=step, **facts)

    def dual_inputs(self, inputs):
        """v / step with the step 1 / step, where Moreau's identity takes the conjugate's prox."""
        v, step, parameters = np.split(inputs, [self.size, self.size + 1], 1)
        return np.c_[v / step, 1 / step, parameters]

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

    def _facts(self, function, v, step, may_lack_value=False):
        facts = {"smoothness": function.smoothness, "convexity": function.strong_convexity}
        with contextlib.suppress(*[NotImplementedError] * may_lack_value):
            facts["value"] = function(v)
        if function.has_prox:
            facts["prox"] = self._flat(function.prox(v, step))
        if function.is_smooth:
            facts["grad"] = self._flat(function.grad(v))
        return facts

    def _primal_facts(self, row):
        return self._facts(*self.unpack(row))

    def _dual_facts(self, row):
        function, v, step = self.unpack(row)
        return self._facts(function.conjugate(), v, step, may_lack_value=True)

    @functools.cached_property
    def conjugate(self):
        """The conjugate without its numbers: enough for its type and flags."""
        return jax.eval_shape(lambda function: function.conjugate(), self.function)

    def mapping(self, row):
        """The prox, or the gradient of a function that has none."""
        function, v, step = self.unpack(row)
        return self._flat(function.prox(v, step) if function.has_prox else function.grad(v))

    def _reverse(self, row, cotangent):
        answer, pull = jax.vjp(self.mapping, row)
        return answer, pull(cotangent)[0]

    def _second_order(self, row, direction, other, cotangent):
        def slope(row):
            return jax.jvp(self.mapping, (row,), (direction,))[1]

        forward, linear = jax.linearize(slope, row)
        return forward, linear(other), jax.linear_transpose(linear, row)(cotangent)[0]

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
