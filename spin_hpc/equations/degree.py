"""The degree of a user's function in the state, as its graph shows it. No MPI."""

import math

from spin_hpc.equations.compiled import Pointwise, Trace
from spin_hpc.equations.graph import STATE, TIME, Node
from spin_hpc.equations.tracing import Untraceable


def degree(pointwise: Pointwise, time: float) -> float:
    """As a polynomial whose coefficients do not change in time. Of any other function, infinity."""
    try:
        trace = Trace(pointwise, time)
    except Untraceable:
        return math.inf
    if trace.is_pinned or trace.guards:
        return math.inf
    nodes, found = trace.graph.nodes, dict[int, float]()
    for at in trace.graph.reached(trace.outputs):
        found[at] = _of(nodes[at], nodes, [found[one] for one in nodes[at].arguments])
    return max(found[at] for at in trace.outputs)


def _of(node: Node, nodes: list[Node], degrees: list[float]) -> float:
    if node.depends & TIME:
        return math.inf
    if not node.depends & STATE or node.name == "variable":
        return node.depends & STATE
    if node.name in ("add", "subtract", "negative", "positive"):
        return max(degrees)
    if node.name in ("multiply", "square"):
        return degrees[0] + degrees[-1]
    if node.name in ("divide", "true_divide") and not degrees[1]:
        return degrees[0]
    if node.name == "where" and not degrees[0]:
        return max(degrees)
    if node.name == "power" and (power := nodes[node.arguments[1]]).name == "number":
        return degrees[0] * power.detail if power.detail in (1, 2) else math.inf
    return math.inf
