"""Choosing the quantiser's step for a target error or size."""

import io
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..denoising import fit_denoiser
from ..geometry import FaceStack
from ..instrument import in_unit
from ..maps import SkyMap, as_map, bad_pixels, grid_of, in_map_unit, values_of
from ._codec import Encoder, Quantised
from ._compressed import CompressedMap, packed_map

T = TypeVar("T")

# How much the bytes that ASDF adds can differ between two codings of one map.
_CONTAINER_SLACK = 40
# Past this many pixels, the first guess at the step comes from a few squares of the map.
_MOST_SEARCHED = 2**22
_SAMPLE_SIDE = 128


def _search(
    trial: Callable[[float], tuple[float, T]], x: float, limits: tuple[float, float], slack: float
) -> T | None:
    """The result for the largest ``x`` found whose cost is at most 1; the cost rises with x."""
    best, low, high, last = None, 0.0, np.inf, None
    for _ in range(40):
        x = float(np.clip(x, *limits))
        cost, result = trial(x)
        if cost <= 1:
            best, low = result, x
        else:
            high = x
        if (
            1 - slack <= cost <= 1
            or low >= limits[1]
            or high <= limits[0]
            or high < low * (1 + slack / 4)
        ):
            break
        point = np.log([x, max(cost, 1e-3)])
        slope = (
            1.0
            if last is None or point[0] == last[0]
            else (point[1] - last[1]) / (point[0] - last[0])
        )
        x, last = x * np.exp((np.log(1 - slack / 2) - point[1]) / np.clip(slope, 0.05, 4)), point
        if not low < x < high:
            x = np.sqrt(low * high)
    return best


def _step_limits(encoder: Encoder, side: int) -> tuple[float, float]:
    """Finer steps than these overflow the symbols; coarser ones change nothing."""
    span = encoder.span or 1.0
    return span * side * 2.0**-52, span * side * 4


def _for_error(faces: np.ndarray, good: np.ndarray, error: float, slack: float) -> Quantised | None:
    step = error * 12**0.5  # right for rounding alone, when the details are much larger
    if faces.size > _MOST_SEARCHED and min(faces.shape[1:]) >= _SAMPLE_SIDE:
        windows = (
            np.lib.stride_tricks.sliding_window_view(a, (_SAMPLE_SIDE,) * 2, (1, 2))
            for a in (faces, good)
        )
        apart = max(_SAMPLE_SIDE, int(np.sqrt(faces.size / 48)))
        squares = [w[:, ::apart, ::apart].reshape(-1, _SAMPLE_SIDE, _SAMPLE_SIDE) for w in windows]
        sample = (
            _for_error(squares[0][:128], squares[1][:128], error * 0.99, 0.004)
            if squares[1][:128].any()
            else None
        )
        step, slack = sample.step if sample else step, 0.02
    encoder = Encoder(faces, good)

    def trial(step: float) -> tuple[float, Quantised]:
        result = encoder.quantise(step)
        # The margin covers the rounding of whoever checks the error in single precision.
        return result.rms_error / error * (1 + 1e-5), result

    return _search(trial, step, _step_limits(encoder, max(faces.shape[1:])), slack)


def _container_bytes(packed: CompressedMap) -> int:
    import asdf

    stream = io.BytesIO()
    asdf.AsdfFile({"map": packed}).write_to(stream)
    return len(stream.getvalue()) - packed.nbytes + _CONTAINER_SLACK


def _for_ratio(sky: SkyMap, faces: np.ndarray, good: np.ndarray, ratio: float) -> CompressedMap:
    encoder = Encoder(faces, good)
    finest, coarsest = _step_limits(encoder, max(faces.shape[1:]))

    container = _container_bytes(packed_map(sky, good, encoder.quantise(coarsest)))

    def trial(fineness: float) -> tuple[float, CompressedMap]:
        packed = packed_map(sky, good, encoder.quantise(1 / fineness))
        return (packed.nbytes + container) * ratio / sky.data.nbytes, packed

    packed = _search(trial, 100 / (encoder.span or 1.0), (1 / coarsest, 1 / finest), 0.01)
    if packed is None:
        most = ratio / trial(1 / coarsest)[0]
        raise ValueError(
            f"No file can be {ratio:g} times smaller than this map: its description and mask alone "
            f"allow {most:.3g}. Ask for less."
        )
    return packed


def compress(
    sky: Any,
    *,
    rms_error: Any = None,
    ratio: float | None = None,
    denoise: bool | str = False,
    **noise: Any,
) -> CompressedMap:
    """Compress a map, with loss, to a given error or size.

    The mask, unit, frame or WCS, beam, frequency and metadata are kept exactly. The uncertainty,
    and the values under the mask, are not stored.

    Parameters
    ----------
    sky
        A map or any image.
    rms_error
        The most that the RMS error over good pixels may be. It is measured, not estimated.
    ratio
        Instead, how many times smaller than the map's values the whole file must be.
    denoise
        Denoise first: True or ``"adaptive"``, or ``"sureshrink"``. Errors then count from the
        denoised map. With no other target, the RMS error is a fifth of the noise.
    **noise
        ``noise``, ``half_difference`` or ``noise_cl``, as for `denoise`.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> blank = cw.HealpixMap(np.zeros(49152), unit="uK", beam=2 * u.deg)
    >>> sky = cw.simulate_sky("lcdm", like=blank, rng=0)
    >>> packed = cw.compress(sky, rms_error=5 * u.uK)
    >>> bool(packed.ratio > 20), bool((packed.decompress() - sky).quantity.std() <= 5 * u.uK)
    (True, True)
    """
    sky = as_map(sky).compute()
    noise = {key: value for key, value in noise.items() if value is not None}
    if noise and not denoise:
        raise TypeError(
            f"{', '.join(noise)} is used only for denoising; pass denoise=True or leave it out."
        )
    if (rms_error is not None) + (ratio is not None) not in ((0, 1) if denoise else (1,)):
        raise ValueError("Give one target: rms_error= or ratio= (or just denoise=True).")
    target = ratio if rms_error is None else float(in_map_unit(rms_error, sky, "RMS error"))
    if target is not None and not 0 < target < np.inf:
        raise ValueError(
            f"The target must be positive and finite, not {target}; for no loss, use sky.write."
        )
    if denoise:
        model, info = fit_denoiser(sky, method="adaptive" if denoise is True else denoise, **noise)
        sky = model(sky)
        target = target or float(np.max(in_unit(info["noise"], sky.unit, "noise"))) / 5
        if target == 0:
            raise ValueError(
                "The map shows no noise to set the error by; pass rms_error= or noise=."
            )
    stack, bad = FaceStack(grid_of(sky)), bad_pixels(sky)
    faces = stack.stack(values_of(sky))
    good = stack.stack(~bad) if bad.any() else np.ones(faces.shape, bool)
    assert target is not None
    if ratio is not None:
        return _for_ratio(sky, faces, good, ratio)
    quantised = _for_error(faces, good, target, 0.004)
    if quantised is None:
        raise ValueError(
            f"An RMS error of {target:g} is below the precision of this map's largest values; "
            "ask for more, or store it without loss with sky.write."
        )
    return packed_map(sky, good, quantised)
