"""What a loss is computed from, read off its autograd graph. None of it waits for the device.

A term shows in the graph however small its value is.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge, get_gradient_edge

Edge = tuple[Any, int]  # a node, and which of its outputs


def edge_of(values: Tensor) -> Edge:
    """The place of a tensor that requires a gradient."""
    edge = get_gradient_edge(values)
    return edge.node, edge.output_nr


def source_within(loss: Tensor, values: Tensor) -> GradientEdge | None:
    """The place of `values` in the loss's graph, or of the tensor that they are a cast or view of.

    Under mixed precision, Accelerate casts the logits after the loss is computed.
    """
    if not (loss.requires_grad and values.requires_grad):
        return None
    within, edges = _users(loss, set()), [edge_of(values)]
    while len(edges) == 1:
        if edges[0] in within:
            return GradientEdge(*edges[0])
        edges = _inputs(edges[0])
    return None


def adds_rows_term(loss: Tensor, known: Iterable[Edge]) -> bool:
    """Whether the loss has a term that comes from the batch, and not by way of `known`.

    A penalty on the parameters alone is no such term.
    """
    stops = set(known)
    users = _users(loss, stops)
    downstream, pending = set(), [edge for edge in stops if edge in users]
    while pending:
        if (edge := pending.pop()) not in downstream:
            downstream.add(edge)
            pending.extend(users[edge])
    return any(_holds_data(edge[0]) for edge in users if edge not in downstream)


def _users(loss: Tensor, stops: set[Edge]) -> dict[Edge, list[Edge]]:
    """Every edge from the loss back to `stops`, with those that are computed from it."""
    pending = [edge_of(loss)]
    users: dict[Edge, list[Edge]] = defaultdict(list, {pending[0]: []})
    while pending:
        edge = pending.pop()
        for source in () if edge in stops else _inputs(edge):
            if source not in users:
                pending.append(source)
            users[source].append(edge)
    return users


def _inputs(edge: Edge) -> list[Edge]:
    return [source for source in edge[0].next_functions if source[0] is not None]


def _holds_data(node: Any) -> bool:
    """Whether the operation met a tensor that does not come from a parameter, or hides that."""
    if isinstance(node, BackwardCFunction):
        return True
    for saved in (getattr(node, name) for name in dir(node) if name.startswith("_saved_")):
        for part in saved if isinstance(saved, tuple) else (saved,):
            if isinstance(part, Tensor) and part.ndim and not part.requires_grad:
                return True
    return False
