"""Searches over whole numbers."""

import math
from collections.abc import Callable, Iterator

Value = Callable[[int], float]

_EACH_UP_TO = 16
_GROWTH = 1.2
_ROUNDING = 1e-9


def smallest(suffices: Callable[[int], bool], low: int, high: int, guess: int = 0) -> int | None:
    """The least whole number from low to high that suffices, given that all larger ones do."""
    failed, probe, stride = low - 1, min(max(low, guess), high), 1
    while not suffices(probe):
        if probe == high:
            return None
        failed, probe, stride = probe, min(probe + stride, high), 2 * stride
    stride = 1
    while probe - failed > 1:
        middle = max(probe - stride, (failed + probe) // 2)
        failed, probe, stride = (failed, middle, 2 * stride) if suffices(middle) else (middle, probe, high)
    return probe


def _ladder(high: int) -> list[int]:
    rungs = list(range(1, min(high, _EACH_UP_TO) + 1))
    while rungs[-1] < high:
        rungs.append(min(math.ceil(rungs[-1] * _GROWTH), max(high - 1, rungs[-1] + 1)))
    return rungs


def _summit(value: Value, low: int, high: int) -> int:
    """Where a value that rises and then falls is highest."""
    while high - low > 2:
        left, right = low + (high - low) // 3, high - (high - low) // 3
        low, high = (left, high) if value(left) < value(right) else (low, right)
    return max(range(low, high + 1), key=value)


def _rises(value: Value, high: int) -> Iterator[tuple[int, int]]:
    """Stretches from 1 to high. In each, a smooth value that is not highest at the start is highest at the end."""
    rungs = [0, *_ladder(high)]
    for k in range(1, len(rungs)):
        before, middle, after = rungs[max(k - 2, 0)], rungs[k - 1], rungs[k]
        if before and value(before) <= value(middle) > value(after) + _ROUNDING:
            yield before + 1, _summit(value, before + 1, after)
        yield middle + 1, after


def first_to_reach(value: Value, target: float, high: int) -> int | None:
    """The least number from 1 to high at which a smooth value reaches the target. It may rise and fall."""
    for start, end in _rises(value, high):
        if value(end) >= target:
            return smallest(lambda number: value(number) >= target, start, end)
    return None


def highest(value: Value, high: int) -> int:
    """The number from 1 to high at which a smooth value is highest. High itself wins a tie."""
    best = max((end for _, end in _rises(value, high)), key=value)
    return best if value(best) > value(high) + _ROUNDING else high


def earliest(suffices: Callable[[int], bool], found: int, low: int, patience: int) -> int:
    """For a jagged value: look below a number that suffices, until so many in a row do not."""
    number = found
    while number > max(low, found - patience):
        number -= 1
        found = number if suffices(number) else found
    return found
