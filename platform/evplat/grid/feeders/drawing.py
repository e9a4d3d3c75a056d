"""Positions for a map of a feeder."""

from collections import defaultdict

from evplat.grid.feeders.engine import Layout


def positions(
    layout: Layout, nodes: list[str], sources: list[str]
) -> dict[str, tuple[float, float]]:
    """The file's coordinates if it has them for most nodes, else a tree that grows to the right."""
    order, parent = _tree(layout.links, [*sources, *nodes])
    given = {node: layout.positions[node] for node in nodes if node in layout.positions}
    if 2 * len(set(given.values())) > len(nodes):
        # A node without coordinates, such as a customer's, sits on its neighbour.
        for node in order:
            if node not in given and parent[node] in given:
                given[node] = given[parent[node]]
        for node in reversed(order):
            if node in given:
                given.setdefault(parent[node], given[node])
        return {node: given.get(node, next(iter(given.values()))) for node in nodes}
    placed: dict[str, tuple[float, float]] = {}
    row, previous = 0.0, None
    for node in order:
        # Depth first: a first branch goes straight on, and each later one takes a new row.
        row -= parent[node] != previous
        placed[node] = (placed[parent[node]][0] + 1 if parent[node] != node else 0.0, row)
        previous = node
    return placed


def _tree(links: list[tuple[str, str]], roots: list[str]) -> tuple[list[str], dict[str, str]]:
    """The nodes, depth first, and the node before each. A root is its own."""
    neighbours = defaultdict(list)
    for one, other in links:
        neighbours[one].append(other)
        neighbours[other].append(one)
    order, parent = [], {}
    for root in roots:
        if root not in parent:
            parent[root], waiting = root, [root]
            while waiting:
                order.append(node := waiting.pop())
                fresh = [one for one in dict.fromkeys(neighbours[node]) if one not in parent]
                parent.update(dict.fromkeys(fresh, node))
                waiting += reversed(fresh)
    return order, parent
