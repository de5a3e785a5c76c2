"""Smooth filling of an image's gaps."""

import numpy as np


def _double(image: np.ndarray, axis: int) -> np.ndarray:
    """Twice as many samples along an axis, interpolated linearly."""
    image = np.moveaxis(image, axis, 0)
    padded = np.concatenate([image[:1], image, image[-1:]])
    result = np.empty((2 * len(image), *image.shape[1:]), image.dtype)
    result[0::2] = 0.75 * image + 0.25 * padded[:-2]
    result[1::2] = 0.75 * image + 0.25 * padded[2:]
    return np.moveaxis(result, 0, axis)


def _halve(image: np.ndarray) -> np.ndarray:
    if image.shape[0] % 2 or image.shape[1] % 2:
        image = np.pad(image, [(0, n % 2) for n in image.shape])
    return image[::2, ::2] + image[1::2, ::2] + image[::2, 1::2] + image[1::2, 1::2]


def fill_gaps(image: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """A copy with each bad pixel interpolated from the finest scale that has data near it."""
    result = np.array(image)
    if bad.any():
        spans = [np.flatnonzero(bad.any(axis=axis)) for axis in (1, 0)]
        reach = min(span[-1] - span[0] for span in spans) + 4
        box = tuple(slice(max(span[0] - reach, 0), span[-1] + reach) for span in spans)
        result[box] = _pyramid_fill(image[box], bad[box])
    return result


def _pyramid_fill(image: np.ndarray, bad: np.ndarray) -> np.ndarray:
    if not bad.any():
        return image
    if bad.all():
        return np.zeros_like(image)
    counts = _halve((~bad).astype(image.dtype))
    means = _halve(np.where(bad, 0, image)) / np.maximum(counts, 1)
    smooth = _double(_double(_pyramid_fill(means, counts == 0), 1), 0)
    return np.where(bad, smooth[: image.shape[0], : image.shape[1]], image)
