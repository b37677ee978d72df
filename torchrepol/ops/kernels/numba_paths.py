"""The dynamic programs of `ops.paths` for the CPU, as Numba compiles them.

The nodes of a row are the lanes of a vector. That serves one pair as well as a thousand, and keeps
a pair's tables in the cache. `cpu.py` lays out the memory: every table and wave has margins into
which a vector may reach, and outside the spans a table keeps the value that it was filled with.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import cfunc, types

from torchrepol.ops.kernels.lanes import (
    Lanes,
    ahead,
    backwards,
    exp,
    filled,
    if_greater,
    inlined,
    leading,
    load,
    log,
    multiply_add,
    store,
    total,
)
from torchrepol.ops.kernels.variant import Variant
from torchrepol.ops.lattices import UNREACHABLE

# Smaller probabilities count as 0, so that no product of two is subnormal, which is slow.
_LEAST_EXPONENT = -40.0
_LEAST_PROBABILITY = math.exp(_LEAST_EXPONENT)


class Pair(NamedTuple):
    """One item of a `Lattice`. `steps` is an array, and the other untyped fields are pointers."""

    first: Any
    second: Any
    end_row: int
    end_column: int
    steps: Any
    spans: Any
    n_steps: int
    n_rows: int
    width: int
    """How far apart the rows of a table lie."""
    lanes: int
    taps: int
    """Of an elastic gain; 0 for a classic one."""
    overlaps: Any
    weights: Any
    """`(tap, step)`: the overlaps, summed over the first wave's taps in the present row."""


def entry(variant: Variant) -> Any:
    """A kernel of this module as a C function that loops over items. `cpu._call` is its caller."""
    kernel, real = globals()[variant.name], types.Float(f"float{variant.bits}")
    # As constants, these let LLVM unroll the loops over steps and taps.
    steps, n_steps, taps = np.array(variant.steps), len(variant.steps), variant.taps
    reals, integers, lanes = types.CPointer(real), types.CPointer(types.int64), Lanes(real).count

    def run(sizes: Any, spans: Any, ends: Any, memory: Any, strides: Any) -> None:
        n_items, n_pointers, grid = sizes[0], sizes[1], (steps, spans, n_steps, sizes[2], sizes[3])
        for item in range(n_items):
            waves = (memory[2], memory[3], ends[2 * item], ends[2 * item + 1])
            gain = (lanes, taps, memory[0], memory[1])
            kernel(Pair(*(waves + grid + gain)), ahead(memory, 4))
            for at in range(n_pointers):
                memory[at] = ahead(memory[at], strides[at])

    signature = types.void(*[integers] * 3, types.CPointer(reals), integers)
    return cfunc(signature, error_model="numpy")(run)


@inlined
def best_path(pair: Pair, buffers: Any) -> None:
    """`paths.best_path`."""
    columns, totals = buffers[0], buffers[1]
    totals[0] = 0
    for row in range(1, pair.end_row + 1):
        start, stop = _enter(pair, row)
        for column in range(start, stop, pair.lanes):
            best = filled(totals, -math.inf)
            for step in range(pair.n_steps):
                offer = _offer(pair, totals, row, column, step)
                best = if_greater(offer, best, offer, best)
            store(totals, row * pair.width + column, leading(best, stop - column, -math.inf))

    # `columns` starts at 0, and holds the advance into each row until it is summed.
    row, column = pair.end_row, _within(pair, pair.end_row, pair.end_column)
    while row > 0:
        rows, across = _step(pair, _winning_step(pair, totals, row, column))
        for back in range(min(rows, row)):
            columns[row - back] = across / rows
        # Keeping to the spans holds even a path through NaN inside the tables.
        row = max(row - rows, 0)
        column = _within(pair, row, column - across)
    advanced = 0.0
    for row in range(pair.n_rows):
        advanced += columns[row]
        columns[row] = advanced


@inlined
def mean_path(pair: Pair, buffers: Any) -> None:
    """`paths.mean_path`."""
    taken, log_sum, totals, flows = buffers[0], buffers[1], buffers[2], buffers[3]
    _fill_shares(pair, totals, flows)
    log_sum[0] = totals[pair.end_row * pair.width + pair.end_column]
    for row in range(pair.end_row, 0, -1):
        start, stop = _span(pair, row)
        for column in range(start, stop, pair.lanes):
            visits = _visits(pair, flows, row, column, 1.0)
            visits = if_greater(visits, _LEAST_PROBABILITY, visits, 0)
            for step in range(pair.n_steps):
                at = _edge(pair, row, column, step)
                store(flows, at, load(flows, at) * visits)
        for step in range(pair.n_steps):
            flow = filled(flows, 0)
            for column in range(start, stop, pair.lanes):
                flow += load(flows, _edge(pair, row, column, step))
            taken[row * pair.n_steps + step] = total(flow)


@inlined
def mean_path_backward(pair: Pair, buffers: Any) -> None:
    """`paths.mean_path_backward`.

    Let a path's reward be the sum of `taken_grad` over its steps. The gradient of a step's gain is
    then the covariance of that reward with taking the step, plus `total_grad` times its flow.
    """
    taken_grad, total_grad, first_grad, second_grad = buffers[0], buffers[1], buffers[2], buffers[3]
    totals, flows, rewards, gains_grad = buffers[4], buffers[5], buffers[6], buffers[7]
    _fill_shares(pair, totals, flows)
    # `rewards` holds the mean reward of the paths up to each node.
    for row in range(1, pair.end_row + 1):
        start, stop = _span(pair, row)
        for column in range(start, stop, pair.lanes):
            mean = filled(rewards, 0)
            for step in range(pair.n_steps):
                reward = _reward(pair, rewards, taken_grad, row, column, step)
                mean = multiply_add(load(flows, _edge(pair, row, column, step)), reward, mean)
            store(rewards, row * pair.width + column, leading(mean, stop - column, 0))

    for row in range(pair.end_row, 0, -1):
        start, stop = _enter(pair, row)
        for column in range(start, stop, pair.lanes):
            visits = _visits(pair, flows, row, column, 1.0)
            node_grad = _visits(pair, gains_grad, row, column, total_grad[0])
            node_grad = if_greater(visits, _LEAST_PROBABILITY, node_grad, 0)
            visits = if_greater(visits, _LEAST_PROBABILITY, visits, 0)
            mean = load(rewards, row * pair.width + column)
            for step in range(pair.n_steps):
                at = _edge(pair, row, column, step)
                excess = _reward(pair, rewards, taken_grad, row, column, step) - mean
                grad = load(flows, at) * multiply_add(visits, excess, node_grad)
                store(gains_grad, at, leading(grad, stop - column, 0))
                store(flows, at, load(flows, at) * visits)
        if pair.taps:
            _elastic_backward(pair, row, gains_grad, first_grad, second_grad)
        else:
            _classic_backward(pair, row, gains_grad, first_grad, second_grad)


@inlined
def _winning_step(pair: Pair, totals: Any, row: int, column: int) -> int:
    """Finding it again on the path alone is cheaper than keeping it for every node."""
    gains, taps = pair.weights, pair.taps
    for step in range(0, pair.n_steps, pair.lanes):
        gain = filled(gains, 0)
        if not taps:
            difference = pair.first[row - column] - pair.second[column]
            gain = gain - difference * difference
        for both in range(taps * taps):
            first, second = row + 1 - taps + both // taps, column + 1 - taps + both % taps
            overlaps = load(pair.overlaps, both * pair.n_steps + step)
            gain = multiply_add(overlaps, pair.first[first] * pair.second[second], gain)
        store(gains, step, gain)
    winner, best = 0, -math.inf
    for step in range(pair.n_steps):
        offer = totals[_origin(pair, row, column, step)] + gains[step]
        if offer > best:
            winner, best = step, offer
    return winner


@inlined
def _fill_shares(pair: Pair, totals: Any, shares: Any) -> None:
    """The soft maximum at each node, and the share that each step into the node has of it."""
    totals[0] = 0
    for row in range(1, pair.end_row + 1):
        start, stop = _enter(pair, row)
        for column in range(start, stop, pair.lanes):
            best, weight = filled(totals, -math.inf), filled(totals, 0)
            for step in range(pair.n_steps):
                offer = _offer(pair, totals, row, column, step)
                best = if_greater(offer, best, offer, best)
                store(shares, _edge(pair, row, column, step), offer)
            for step in range(pair.n_steps):
                at = _edge(pair, row, column, step)
                exponent = load(shares, at) - best
                least = if_greater(exponent, _LEAST_EXPONENT, exponent, _LEAST_EXPONENT)
                share = if_greater(exponent, _LEAST_EXPONENT, exp(least), 0)
                weight += share
                store(shares, at, share)
            scale = leading(1 / weight, stop - column, 0)
            for step in range(pair.n_steps):
                at = _edge(pair, row, column, step)
                store(shares, at, load(shares, at) * scale)
            soft = leading(best + log(weight), stop - column, UNREACHABLE)
            store(totals, row * pair.width + column, soft)


@inlined
def _visits(pair: Pair, flows: Any, row: int, column: int, at_end: float) -> Any:
    """What flows back into these nodes from the later ones; or `at_end`, into the last node."""
    visits = filled(flows, 0)
    if row == pair.end_row:
        lane = pair.end_column - column
        return leading(visits, lane, leading(filled(flows, at_end), lane + 1, 0))
    for step in range(pair.n_steps):
        rows, columns = _step(pair, step)
        if row + rows <= pair.end_row:
            visits += load(flows, _edge(pair, row + rows, column + columns, step))
    return leading(visits, _span(pair, row)[1] - column, 0)


@inlined
def _enter(pair: Pair, row: int) -> tuple[int, int]:
    """Work out the row's `weights`, and return its span."""
    size = pair.n_steps * pair.taps
    for at in range(0, size, pair.lanes):
        weight = filled(pair.weights, 0)
        for tap in range(pair.taps):
            point = pair.first[row + 1 - pair.taps + tap]
            weight = multiply_add(load(pair.overlaps, tap * size + at), point, weight)
        store(pair.weights, at, weight)
    return _span(pair, row)


@inlined
def _offer(pair: Pair, totals: Any, row: int, column: int, step: int) -> Any:
    """The total where the step begins, plus its gain."""
    before = load(totals, _origin(pair, row, column, step))
    if not pair.taps:
        difference = _difference(pair, row, column)
        return before - difference * difference
    gain = filled(totals, 0)
    for tap in range(pair.taps):
        points = load(pair.second, column + 1 - pair.taps + tap)
        gain = multiply_add(points, pair.weights[tap * pair.n_steps + step], gain)
    return before + gain


@inlined
def _reward(pair: Pair, rewards: Any, taken_grad: Any, row: int, column: int, step: int) -> Any:
    return load(rewards, _origin(pair, row, column, step)) + taken_grad[row * pair.n_steps + step]


@inlined
def _classic_backward(pair: Pair, row: int, gains_grad: Any, first: Any, second: Any) -> None:
    """Add the row's part to the gradients `first` and `second`."""
    start, stop = _span(pair, row)
    for column in range(start, stop, pair.lanes):
        grad = filled(gains_grad, 0)
        for step in range(pair.n_steps):
            grad += load(gains_grad, _edge(pair, row, column, step))
        grad, at = 2 * grad * _difference(pair, row, column), row - column + 1 - pair.lanes
        store(first, at, load(first, at) - backwards(grad))
        store(second, column, load(second, column) + grad)


@inlined
def _elastic_backward(pair: Pair, row: int, gains_grad: Any, first: Any, second: Any) -> None:
    """Add the row's part to the gradients `first` and `second`. This uses up the `weights`."""
    (start, stop), taps, size = _span(pair, row), pair.taps, pair.n_steps * pair.taps
    for tap in range(taps):
        back = taps - 1 - tap
        for column in range(start, stop, pair.lanes):
            grad = load(second, column - back)
            for step in range(pair.n_steps):
                gain_grad = load(gains_grad, _edge(pair, row, column, step))
                grad = multiply_add(gain_grad, pair.weights[tap * pair.n_steps + step], grad)
            store(second, column - back, grad)
        for step in range(pair.n_steps):
            grad = filled(gains_grad, 0)
            for column in range(start, stop, pair.lanes):
                gain_grad = load(gains_grad, _edge(pair, row, column, step))
                grad = multiply_add(gain_grad, load(pair.second, column - back), grad)
            pair.weights[tap * pair.n_steps + step] = total(grad)
    for tap in range(taps):
        grad = filled(gains_grad, 0)
        for at in range(0, size, pair.lanes):
            products = load(pair.overlaps, tap * size + at) * load(pair.weights, at)
            grad += leading(products, size - at, 0)
        first[row + 1 - taps + tap] += total(grad)


@inlined
def _difference(pair: Pair, row: int, column: int) -> Any:
    """Along an anti-diagonal the first wave runs backwards."""
    return backwards(load(pair.first, row - column + 1 - pair.lanes)) - load(pair.second, column)


@inlined
def _span(pair: Pair, row: int) -> tuple[int, int]:
    return pair.spans[2 * row], pair.spans[2 * row + 1]


@inlined
def _within(pair: Pair, row: int, column: int) -> int:
    start, stop = _span(pair, row)
    return min(max(column, start), stop - 1)


@inlined
def _step(pair: Pair, step: int) -> tuple[int, int]:
    return pair.steps[step, 0], pair.steps[step, 1]


@inlined
def _origin(pair: Pair, row: int, column: int, step: int) -> int:
    """The place in a `(row, column)` table where a step to this node begins."""
    rows, columns = _step(pair, step)
    return (row - rows) * pair.width + column - columns


@inlined
def _edge(pair: Pair, row: int, column: int, step: int) -> int:
    """The place of a step to this node in a `(row, step, column)` table."""
    return (row * pair.n_steps + step) * pair.width + column
