"""From a jaxpr to a graph: calls are inlined, and what is computed twice is computed once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from ..._runtime.internals import Literal
from .nodes import Block, Node, Step

Params: TypeAlias = Mapping[str, Any]

# They steer XLA or JAX's transformations, and give their operands back.
_IDENTITIES = {"copy", "stop_gradient", "optimization_barrier", "pvary", "reshard"}
# The parameter that holds each call's body.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


class _Reader:
    """Collects the steps of one block."""

    def __init__(self, constants: dict[Any, Node]) -> None:
        self.steps: list[Step] = []
        self.known: dict[Any, Sequence[Node]] = {}
        self.constants = constants

    def constant(self, value: Any, dtype: Any) -> Node:
        node = Node.of(value, dtype)
        assert node.constant is not None
        return self.constants.setdefault((node.shape, node.dtype, node.constant.tobytes()), node)

    def inline(self, closed: Any, arguments: Sequence[Node]) -> list[Node]:
        """Add the steps of a jaxpr, and return its results."""
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        nodes = {var: self.constant(value, var.aval.dtype) for var, value in constants}
        nodes |= zip(jaxpr.invars, arguments, strict=True)

        def node(var: Any) -> Node:
            dtype = var.aval.dtype
            return self.constant(var.val, dtype) if type(var) is Literal else nodes[var]

        for equation in jaxpr.eqns:
            inputs = [node(var) for var in equation.invars]
            outputs = [Node.like(var.aval) for var in equation.outvars]
            found = self.apply(equation.primitive.name, equation.params, inputs, outputs)
            nodes |= zip(equation.outvars, found, strict=True)
        return [node(var) for var in jaxpr.outvars]

    def apply(
        self, name: str, params: Params, inputs: list[Node], outputs: list[Node]
    ) -> Sequence[Node]:
        if name in _IDENTITIES:
            return inputs
        if name in _CALLS:
            return self.inline(params[_CALLS[name]], inputs)
        if name in _WITH_BLOCKS:
            return _WITH_BLOCKS[name](self, params, inputs, outputs)
        if _changes_nothing(name, inputs, outputs):
            return inputs[-1:]
        key = name, *inputs, *params.items()
        if key not in self.known:
            self.known[key] = self.add(Step(name, inputs, outputs, params))
        return self.known[key]

    def add(self, step: Step) -> Sequence[Node]:
        self.steps.append(step)
        return step.outputs

    def block(self, like: Sequence[Any], body: Callable[["_Reader", list[Node]], Any]) -> Block:
        inner, arguments = _Reader(self.constants), [Node.like(X) for X in like]
        results = body(inner, arguments)
        return Block(arguments, inner.steps, results)

    def block_of(self, closed: Any, outer: Sequence[Node]) -> Block:
        """The block of a jaxpr whose first arguments are `outer`."""
        like = [var.aval for var in closed.jaxpr.invars[len(outer) :]]
        return self.block(like, lambda inner, own: inner.inline(closed, [*outer, *own]))


def _changes_nothing(name: str, inputs: list[Node], outputs: list[Node]) -> bool:
    if name == "select_n":
        return len(set(inputs[1:])) == 1
    return name == "convert_element_type" and inputs[0].dtype == outputs[0].dtype


def _while(reader: _Reader, params: Params, inputs: list[Node], outputs: list[Node]) -> list[Node]:
    """The condition is evaluated before the loop, and again at the end of its body."""
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def with_condition(reader: _Reader, carry: list[Node]) -> list[Node]:
        return [*reader.inline(params["cond_jaxpr"], [*inputs[:first], *carry]), *carry]

    def body(inner: _Reader, carry: list[Node]) -> list[Node]:
        operands = [*inputs[first:last], *carry[1:]]
        return with_condition(inner, inner.inline(params["body_jaxpr"], operands))

    start = with_condition(reader, inputs[last:])
    blocks = [reader.block(start, body)]
    reader.add(Step("while", start, [Node.like(start[0]), *outputs], {}, blocks))
    return outputs


def _take_out_invariants(body: Block) -> list[Step]:
    """Remove and return the steps that give the same results in each trip of a loop."""
    varying, invariant = set(body.arguments), {}
    for step in body.steps:
        if varying.isdisjoint(step.operands):
            invariant[step] = None
        else:
            varying.update(step.outputs)
    body.steps = [step for step in body.steps if step not in invariant]
    return list(invariant)


def _scan(
    reader: _Reader, params: Params, inputs: list[Node], outputs: list[Node]
) -> Sequence[Node]:
    def unstacked(outer: list[Node], inner: Sequence[Any]) -> int:
        # JAX's versions name these counts differently. Only a stacked array has one more axis.
        return sum(len(X.shape) == var.aval.ndim for X, var in zip(outer, inner, strict=True))

    body = params["jaxpr"]
    carried = unstacked(outputs, body.jaxpr.outvars)
    fixed = unstacked(inputs, body.jaxpr.invars) - carried
    own = {"length": params["length"], "reverse": params["reverse"], "carried": carried}
    step = Step("scan", inputs[fixed:], outputs, own, [reader.block_of(body, inputs[:fixed])])
    if step.has_stacks:
        reader.steps += _take_out_invariants(step.blocks[0])
    return reader.add(step)


def _cond(
    reader: _Reader, params: Params, inputs: list[Node], outputs: list[Node]
) -> Sequence[Node]:
    blocks = [reader.block_of(branch, inputs[1:]) for branch in params["branches"]]
    return reader.add(Step("cond", inputs[:1], outputs, {}, blocks))


def _reduce(
    reader: _Reader, params: Params, inputs: list[Node], outputs: list[Node]
) -> Sequence[Node]:
    blocks = [reader.block_of(params["jaxpr"], [])]
    return reader.add(Step("reduce", inputs, outputs, {"axes": params["dimensions"]}, blocks))


def _linear_solve(reader: _Reader, params: Params, inputs: list[Node], _: list[Node]) -> list[Node]:
    """Of its four functions only the solver is run."""
    counts = params["const_lengths"]
    first = counts.matvec + counts.vecmat
    operands = [*inputs[first : first + counts.solve], *inputs[sum(counts) :]]
    return reader.inline(params["jaxprs"].solve, operands)


_WITH_BLOCKS = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "reduce": _reduce,
    "custom_linear_solve": _linear_solve,
}


def read(closed: Any) -> Block:
    """The graph of a closed jaxpr."""
    return _Reader({}).block_of(closed, [])
