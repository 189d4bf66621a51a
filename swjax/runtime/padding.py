"""Rounding the length of an axis, so that similar trials share a compilation."""

import numpy as np


def rounded_up(number: float, leading_bits: int) -> int:
    """To a multiple of 8 that has at most so many leading bits."""
    unit = 2 ** max(int(number).bit_length() - leading_bits, 3)
    return int(-(-number // unit) * unit)


def power_of_two(number: float, least: int, most: int) -> int:
    """The largest one up to `number`, within limits."""
    return min(max(2 ** max(int(number).bit_length() - 1, 0), least), most)


def padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """With zeros after the first axes, up to this shape."""
    return np.pad(array, [(0, extra) for extra in np.subtract(shape + array.shape[len(shape) :], array.shape)])


def padded_clusters(clusters: int, leading_bits: int) -> int:
    """Clusters of weight 0 fill a trial up to so many."""
    return next((size for size in (12, 20, 32) if size >= clusters), rounded_up(clusters, leading_bits))
