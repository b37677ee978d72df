"""The ops of `forward` for the CPU, as Numba compiles them. `cpu_forward` lays out the memory.

Each kernel takes a size that it is compiled for, the lanes of a vector, more sizes, and buffers.
"""

from typing import Any

import numpy as np
from numba import cfunc, types

from torchrepol.ops import iterations
from torchrepol.ops.kernels.lanes import (
    Lanes,
    ahead,
    filled,
    if_greater,
    inlined,
    integers_at,
    leading,
    least,
    load,
    multiply_add,
    sqrt,
    store,
    total,
)
from torchrepol.ops.kernels.variant import Variant

_HALLEY, _SCHULZ = map(np.array, iterations.polar_weights())
_WEISZFELD_STEPS, _ROUNDING = iterations.WEISZFELD_STEPS, iterations.MEDIAN_ROUNDING
# The multiplier of a congruential generator modulo 2³², by Marsaglia.
_LEHMER = 69069
# Up to this many vectors of values, comparing all pairs is quicker than partitioning.
_FEW_VECTORS = 4


def entry(variant: Variant) -> Any:
    """A kernel of this module as a C function."""
    kernel, real = globals()[variant.name], types.Float(f"float{variant.bits}")
    size, lanes = variant.size, Lanes(real).count

    def run(sizes: Any, buffers: Any) -> None:
        kernel(size, lanes, sizes, buffers)

    signature = types.void(types.CPointer(types.int64), types.CPointer(types.CPointer(real)))
    return cfunc(signature, error_model="numpy")(run)


@inlined
def alternate(n: int, lanes: int, sizes: Any, buffers: Any) -> None:
    """`rotation.alternate`. A matrix is `(row, column, lane)`."""
    row, whole = n * lanes, n * n * lanes
    for block in range(sizes[0]):
        inverse, scale = ahead(buffers[0], block * row), ahead(buffers[2], block * row)
        cross, x = ahead(buffers[1], block * whole), ahead(buffers[3], block * whole)
        for i in range(n):
            store(scale, i * lanes, filled(x, 1))
        for _ in range(sizes[1]):
            for i in range(n):
                for at in range(i * row, (i + 1) * row, lanes):
                    store(x, at, load(scale, i * lanes) * load(cross, at))
            _polar_factor(n, lanes, x, buffers[4])
            for i in range(n):
                fit = _dot(n, ahead(cross, i * row), lanes, ahead(x, i * row), lanes)
                store(scale, i * lanes, fit * load(inverse, i * lanes))


@inlined
def _polar_factor(n: int, lanes: int, x: Any, scratch: Any) -> None:
    """`rotation._polar_factor`, in place."""
    row, gram, line = n * lanes, scratch, ahead(scratch, n * n * lanes)
    norm = sqrt(_dot(n * n, x, lanes, x, lanes))
    shrink = 1 / if_greater(1e-100, norm, 1e-100, norm)
    for at in range(0, n * row, lanes):
        store(x, at, load(x, at) * shrink)
    for step in range(len(_HALLEY)):
        _gram(n, lanes, x, gram)
        _cholesky(n, lanes, gram, _HALLEY[step, 0])
        _add_solved(n, lanes, x, gram, line, _HALLEY[step, 1])
    for step in range(len(_SCHULZ)):
        _gram(n, lanes, x, gram)
        for i in range(0, n * row, row):
            for j in range(n):
                store(line, j * lanes, _dot(n, ahead(x, i), lanes, ahead(gram, j * row), lanes))
            for j in range(0, row, lanes):
                cubic = load(line, j) * _SCHULZ[step, 1]
                store(x, i + j, multiply_add(load(x, i + j), _SCHULZ[step, 0], cubic))


@inlined
def _gram(n: int, lanes: int, x: Any, gram: Any) -> None:
    """XᵀX."""
    row = n * lanes
    for i in range(n):
        for j in range(i + 1):
            product = _dot(n, ahead(x, i * lanes), row, ahead(x, j * lanes), row)
            store(gram, i * row + j * lanes, product)
            store(gram, j * row + i * lanes, product)


@inlined
def _cholesky(n: int, lanes: int, gram: Any, stiffness: float) -> None:
    """L of I + stiffness G = L Lᵀ, in place, with the reciprocals on its diagonal."""
    row = n * lanes
    for j in range(n):
        for i in range(j, n):
            at = i * row + j * lanes
            known = _dot(j, ahead(gram, i * row), lanes, ahead(gram, j * row), lanes)
            rest = load(gram, at) * stiffness - known
            pivot = j * row + j * lanes
            store(gram, at, 1 / sqrt(rest + 1) if i == j else rest * load(gram, pivot))


@inlined
def _add_solved(n: int, lanes: int, x: Any, factor: Any, solved: Any, pull: float) -> None:
    """X += pull X (L Lᵀ)⁻¹. The rows of X are innermost, since they do not wait for each other."""
    row = n * lanes
    for j in range(n):
        pivot, earlier = load(factor, j * row + j * lanes), ahead(factor, j * row)
        for i in range(0, n * row, row):
            known = _dot(j, earlier, lanes, ahead(solved, i), lanes)
            store(solved, i + j * lanes, (load(x, i + j * lanes) - known) * pivot)
    for j in range(n - 1, -1, -1):
        pivot, later = load(factor, j * row + j * lanes), ahead(factor, (j + 1) * row + j * lanes)
        for at in range(j * lanes, n * row, row):
            known = _dot(n - 1 - j, later, row, ahead(solved, at + lanes), lanes)
            value = (load(solved, at) - known) * pivot
            store(solved, at, value)
            store(x, at, multiply_add(value, pull, load(x, at)))


@inlined
def _dot(count: int, first: Any, first_stride: int, second: Any, second_stride: int) -> Any:
    result = filled(first, 0)
    for k in range(count):
        one, other = load(first, k * first_stride), load(second, k * second_stride)
        result = multiply_add(one, other, result)
    return result


@inlined
def smooth_median_of_rows(_: int, lanes: int, sizes: Any, buffers: Any) -> None:
    """`smooth_median.smooth_median_of_rows`. The last vector of a row overlaps the one before."""
    width, steps = sizes[2], buffers[3]
    kept = ahead(steps, 2 * (_WEISZFELD_STEPS + 1) * lanes)
    for item in range(sizes[0]):
        for start in range(0, width, lanes):
            column = min(start, width - lanes)
            count = _keep(lanes, sizes, buffers, item, column, kept)
            store(buffers[2], item * width + column, _smooth_median(count, lanes, kept, steps))


@inlined
def smooth_median_gradient(_: int, lanes: int, sizes: Any, buffers: Any) -> None:
    """`smooth_median.smooth_median_gradient`. It computes the median's steps again."""
    n_rows, width, steps = sizes[1], sizes[2], buffers[3]
    kept = ahead(steps, 2 * (_WEISZFELD_STEPS + 1) * lanes)
    slopes = ahead(kept, n_rows * lanes)
    for item in range(sizes[0]):
        for start in range(0, width, lanes):
            column = min(start, width - lanes)
            count = _keep(lanes, sizes, buffers, item, column, kept)
            _smooth_median(count, lanes, kept, steps)
            _smooth_median_slopes(count, lanes, kept, steps, slopes)
            grad, at = load(buffers[4], item * width + column), 0
            for row in range(item * n_rows, (item + 1) * n_rows):
                store(buffers[2], row * width + column, filled(kept, 0))
                if buffers[1][row]:
                    store(buffers[2], row * width + column, grad * load(slopes, at))
                    at += lanes


@inlined
def _keep(lanes: int, sizes: Any, buffers: Any, item: int, column: int, kept: Any) -> int:
    """Copy a vector from each selected row of the item, and count them."""
    count = 0
    for row in range(item * sizes[1], (item + 1) * sizes[1]):
        if buffers[1][row]:
            store(kept, count * lanes, load(buffers[0], row * sizes[2] + column))
            count += 1
    return count


@inlined
def _smooth_median(count: int, lanes: int, x: Any, steps: Any) -> Any:
    """Of `count` vectors, which it standardizes. `steps` gets each centre and total weight."""
    weight, mean = filled(x, max(count, 1)), filled(x, 0)
    for at in range(0, count * lanes, lanes):
        mean += load(x, at)
    mean = mean / weight
    for at in range(0, count * lanes, lanes):
        store(x, at, load(x, at) - mean)
    scale = sqrt(_dot(count, x, lanes, x, lanes) / weight)
    shrink = if_greater(scale, 0, 1 / scale, 0)
    for at in range(0, count * lanes, lanes):
        store(x, at, load(x, at) * shrink)
    centre, reach = filled(x, 0), weight * _ROUNDING
    store(steps, 0, centre)
    store(steps, lanes, weight)
    for step in range(1, _WEISZFELD_STEPS + 1):
        rounding, weighted, weight = reach / weight, filled(x, 0), filled(x, 0)
        for at in range(0, count * lanes, lanes):
            residual = load(x, at) - centre
            nearness = 1 / sqrt(multiply_add(residual, residual, rounding * rounding))
            weight += nearness
            weighted = multiply_add(nearness, load(x, at), weighted)
        weight = if_greater(1e-3, weight, 1e-3, weight)
        centre = weighted / weight
        store(steps, 2 * step * lanes, centre)
        store(steps, (2 * step + 1) * lanes, weight)
    return multiply_add(scale, centre, mean)


@inlined
def _smooth_median_slopes(count: int, lanes: int, x: Any, steps: Any, slopes: Any) -> None:
    """The median's derivative by each value: the chain rule, from the last step to the first."""
    by_centre, by_weight, size = filled(x, 1), filled(x, 0), max(count, 1)
    for at in range(0, count * lanes, lanes):
        store(slopes, at, filled(x, 0))
    for step in range(2 * (_WEISZFELD_STEPS - 1) * lanes, -1, -2 * lanes):
        centre, weight = load(steps, step), load(steps, step + lanes)
        rounding, by_sum = _ROUNDING * size / weight, by_centre / load(steps, step + 3 * lanes)
        by_weight = by_weight - by_sum * load(steps, step + 2 * lanes)
        by_centre, by_rounding = filled(x, 0), filled(x, 0)
        for at in range(0, count * lanes, lanes):
            residual = load(x, at) - centre
            nearness = 1 / sqrt(multiply_add(residual, residual, rounding * rounding))
            pull = multiply_add(by_sum, load(x, at), by_weight) * nearness * nearness * nearness
            store(slopes, at, load(slopes, at) + by_sum * nearness - pull * residual)
            by_centre, by_rounding = multiply_add(pull, residual, by_centre), by_rounding + pull
        by_weight = by_rounding * rounding * rounding / weight
    # The rest passes through the SD and the mean of the standardization.
    by_scale = load(steps, 2 * _WEISZFELD_STEPS * lanes) - _dot(count, slopes, lanes, x, lanes)
    by_mean = filled(x, 1)
    for at in range(0, count * lanes, lanes):
        store(slopes, at, multiply_add(by_scale / size, load(x, at), load(slopes, at)))
        by_mean = by_mean - load(slopes, at)
    for at in range(0, count * lanes, lanes):
        store(slopes, at, load(slopes, at) + by_mean / size)


@inlined
def cell_ranges(size: int, lanes: int, sizes: Any, buffers: Any) -> None:
    """`cells.cell_ranges`. The last vector of a cell overlaps the one before."""
    n_cells, of_steps = sizes[1], sizes[3]
    for row in range(sizes[0]):
        for cell in range(n_cells):
            x, place = ahead(buffers[0], row * sizes[2] + cell * size), row * n_cells + cell
            if size >= lanes:
                low, high, check = filled(x, np.inf), filled(x, -np.inf), filled(x, 0)
                for start in range(0, size, lanes):
                    at = min(start, size - lanes)
                    value = load(x, at + 1) - load(x, at) if of_steps else load(x, at)
                    low = if_greater(low, value, value, low)
                    high = if_greater(value, high, value, high)
                    check += value
                if not np.isnan(total(check)):
                    buffers[1][place], buffers[2][place] = least(low), -least(high * -1)
                    continue
            buffers[1][place], buffers[2][place] = _range(size, x, of_steps)


@inlined
def _range(size: int, x: Any, of_steps: bool) -> tuple[float, float]:
    """One sample at a time, for a short cell or one with NaN."""
    low = high = x[1] - x[0] if of_steps else x[0]
    any_nan = False
    for at in range(size):
        value = x[at + 1] - x[at] if of_steps else x[at]
        low, high = value if value < low else low, value if value > high else high
        any_nan |= value != value
    return (np.nan, np.nan) if any_nan else (low, high)


@inlined
def hump_bounds(_size: int, _lanes: int, sizes: Any, buffers: Any) -> None:
    """`reference_line.hump_bounds`."""
    last, reach, share, rounding = sizes[1] - 1, sizes[2], buffers[1][0], buffers[1][1]
    for item in range(sizes[0]):
        x = ahead(buffers[0], item * sizes[1])
        rise, peak, highest, largest, check = (x[last] - x[0]) / last, 0, 0.0, 0.0, 0.0
        for time in range(last + 1):
            height = x[time] - (x[0] + rise * time)
            if abs(height) > abs(highest):
                peak, highest = time, height
            largest, check = max(largest, abs(x[time])), check + height
        buffers[2][item] = buffers[3][item] = np.nan
        if np.isfinite(check) and abs(highest) > rounding * largest:
            sign = np.sign(highest)
            buffers[2][item] = _limb_end(x, last, peak, -1, sign, reach, share)
            buffers[3][item] = _limb_end(x, last, peak, 1, sign, reach, share)


@inlined
def _limb_end(
    x: Any, last: int, peak: int, step: int, sign: float, reach: int, share: float
) -> float:
    """`reference_line._falling_bound`, going from the peak by `step`."""
    edge, steepest, fall = last if step > 0 else 0, peak, np.inf
    for time in range(peak, edge + step, step):
        before, after = max(time - reach, 0), min(time + reach, last)
        slope = sign * step * (x[after] - x[before]) / (after - before)
        if slope < fall:
            steepest, fall = time, slope
    line, farthest, distance = share * fall * step, steepest, -np.inf
    for time in range(steepest, edge + step, step):
        if line * time - sign * x[time] > distance:
            farthest, distance = time, line * time - sign * x[time]
    if farthest == steepest or farthest == edge:  # noqa: SIM109 (Numba)
        return farthest
    up = line - sign * (x[farthest] - x[farthest - 1])
    down = line - sign * (x[farthest + 1] - x[farthest])
    return farthest + 0.5 * min(max((up + down) / max(up - down, 1e-12), -1), 1)


@inlined
def ranked(_: int, lanes: int, sizes: Any, buffers: Any) -> None:
    """`order.ranked`."""
    n_values, n_ranks, ranks, numbers = sizes[1], sizes[2], integers_at(sizes[3]), buffers[2]
    for item in range(sizes[0]):
        x, count = ahead(buffers[0], item * n_values), 0
        for at in range(n_values):
            numbers[count] = x[at]
            count += x[at] == x[at]
        for at in range(item * n_ranks, (item + 1) * n_ranks):
            rank = ranks[at]
            buffers[1][at] = _select(lanes, numbers, count, rank) if 0 <= rank < count else np.nan


@inlined
def _select(lanes: int, x: Any, count: int, rank: int) -> float:
    """Quickselect, in place. A pseudo-random pivot keeps it as quick on waves as on noise."""
    low, high, state = 0, count, _LEHMER
    while high - low > _FEW_VECTORS * lanes:
        state = (state * _LEHMER) & 0xFFFFFFFF
        pivot = x[low + (state * (high - low) >> 32)]
        below = _partition(x, low, high, pivot, False)
        if rank < below:
            high = below
        elif below > low:
            low = below
        else:
            low = _partition(x, low, high, pivot, True)
            if rank < low:
                return pivot
    return _select_by_counting(lanes, ahead(x, low), high - low, rank - low)


@inlined
def _select_by_counting(lanes: int, x: Any, count: int, rank: int) -> float:
    """The largest value that has no more than `rank` values below it."""
    best = filled(x, -np.inf)
    for first in range(0, count, lanes):
        values, below = leading(load(x, first), count - first, best), filled(x, 0)
        for at in range(count):
            below = if_greater(values, x[at], below + 1, below)
        best = if_greater(below, rank, best, if_greater(values, best, values, best))
    return -least(best * -1)


@inlined
def _partition(x: Any, low: int, high: int, pivot: float, or_equal: bool) -> int:
    """Move the values below the pivot to the front, without a branch, and return their end."""
    for at in range(low, high):
        value = x[at]
        x[at], x[low] = x[low], value
        low += (value < pivot) | (or_equal & (value == pivot))
    return low
