"""The noise of an image, or of Q and U: measured once, and then able to apply C⁻¹."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .._core import cached_property
from ..geometry import mode_turns
from . import _tuning as tuning
from ._depth import DepthWeights
from ._directions import DirectionMeter, looks_directional, looks_emptied
from ._inpaint import mixed
from ._plane import WAVENUMBERS, Plane
from ._spectrum import Canvas, Spectrum


class _Turned(NamedTuple):
    """The spectra of E and B, the ``sign`` of U that gives them, and their ``share`` in each bin.

    The CMB is independent in E and B, and an instrument's noise in Q and U. Each pair is used at
    the scales where it is the better description.
    """

    spectra: tuple[Spectrum, ...]
    sign: int
    share: np.ndarray


def _rotation(plane: Plane, sign: int) -> np.ndarray:
    c, s = mode_turns(*plane.multipoles(np.eye(2)), plane.shape[1])
    return np.array([[c, sign * s], [s, -sign * c]], np.float32)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Images and modes are (plane, y, x).

    Attributes
    ----------
    spectra
        One for each plane.
    transfer
        What the map-maker left of the signal: the canvas's, or guessed from emptied modes.
    is_screened
        Whether `with_directions` has had its say.
    """

    canvas: Canvas
    spectra: tuple[Spectrum, ...]
    transfer: np.ndarray | None
    turned: _Turned | None = None
    is_screened: bool = False

    @property
    def is_directional(self) -> bool:
        return any(one.directions is not None for one in self.spectra)

    @property
    def powers(self) -> np.ndarray:
        """In each plane and bin."""
        return np.array([one.power for one in self.spectra])

    @cached_property
    def source(self) -> np.ndarray:
        """The transform of a source of flux 1 in the image."""
        return self.canvas.beam if self.transfer is None else self.canvas.beam * self.transfer

    def _matrix(self, plane: Plane, inverse: Callable[[Spectrum], np.ndarray]) -> np.ndarray:
        if len(self.spectra) == 1:
            return inverse(self.spectra[0])[None, None]

        def weights(spectra: tuple[Spectrum, ...]) -> np.ndarray:
            return np.array([inverse(one) * (self.spectra[0].level / one.level) for one in spectra])

        matrix = np.eye(len(self.spectra), dtype=np.float32)[..., None, None] * weights(
            self.spectra
        )
        if self.turned is not None:
            turn = _rotation(plane, self.turned.sign)
            turned = np.einsum("eayx,eyx,ebyx->abyx", turn, weights(self.turned.spectra), turn)
            matrix += plane.per_mode(self.turned.share) * (turned - matrix)
        return matrix

    def precision(self) -> np.ndarray:
        """C⁻¹ in the deepest cells, up to a factor, as `mixed` takes it."""
        return self._matrix(self.canvas.plane, Spectrum.inverse)

    @cached_property
    def gain(self) -> np.ndarray:
        """C⁻¹t for a point, up to a factor, as `mixed` takes it."""
        gain = self.precision() * self.source.conj()
        gain[..., 0, 0] = 0  # a map's zero is not known, and sources raise its median
        return gain

    @cached_property
    def _gentle(self) -> dict[tuple[int, ...], np.ndarray]:
        return {}

    def filling(self, modes: np.ndarray) -> np.ndarray:
        """What the modes lack for the gaps to have their likeliest values, which C⁻¹ ignores."""
        plane = self.canvas.plane

        def precision(shape: tuple[int, ...]) -> np.ndarray:
            if shape not in self._gentle:
                part = plane.with_shape(shape)
                self._gentle[shape] = self._matrix(part, lambda one: one.gentle_inverse(part))
            return self._gentle[shape]

        return self.canvas.holes.filling(modes, precision)

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """The modes of a draw as quiet as the deepest cells, from those of white noise of σ 1."""
        return white * [np.sqrt(one.per_mode() * np.float32(one.level)) for one in self.spectra]

    def power_ratios(self, first: np.ndarray, second: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Of images with these modes, in the deepest ``usable`` cells: (plane, bin)."""
        power, ratios = self.canvas.plane.power, []
        for k, (one, other) in enumerate(zip(first, second, strict=True)):
            cells = _places(self.canvas, k, usable)[0]
            ratios.append(power(one, cells) / power(other, cells))
        return np.array(ratios)

    def scaled(self, ratios: np.ndarray) -> "NoiseModel":
        """With each plane's power in each bin times these.

        No scale wider than a source is lowered below a finer one: a filter would lean on the dip.
        """

        def new(power: np.ndarray, factor: np.ndarray) -> np.ndarray:
            wide = np.where(WAVENUMBERS < tuning.SOURCE_WAVENUMBER, power * factor, 0)
            finer = np.maximum.accumulate(wide[::-1])[::-1]
            return np.maximum(power * factor, np.minimum(power, finer))

        def times(spectra: tuple[Spectrum, ...], factors: Any) -> tuple[Spectrum, ...]:
            pairs = zip(spectra, factors, strict=True)
            return tuple(replace(one, power=new(one.power, factor)) for one, factor in pairs)

        if (turned := self.turned) is not None:
            both = times(turned.spectra, [ratios.mean(axis=0)] * 2)
            turned = _Turned(both, turned.sign, turned.share)
        return replace(self, spectra=times(self.spectra, ratios), turned=turned)

    def recipe(self) -> Callable[[Canvas, float], "NoiseModel"]:
        """What gives this model on a like canvas, for values so many times as large.

        It holds none of the canvas's own arrays.
        """
        turned, transfer = self.turned and self.turned[1:], self.transfer
        own = [(one.power, one.directions) for one in self.spectra]
        own += [(one.power, None) for one in self.turned.spectra] if self.turned else []
        count = len(self.spectra)

        def made(canvas: Canvas, scale: float) -> NoiseModel:
            spectra = tuple(Spectrum(canvas, power * scale**2, ways) for power, ways in own)
            both = _Turned(spectra[count:], *turned) if turned else None
            return NoiseModel(canvas, spectra[:count], transfer, both, is_screened=True)

        return made

    @cached_property
    def _weights(self) -> list[DepthWeights | None]:
        return [
            None
            if depth is None or depth.excess is None
            else DepthWeights(depth.excess, spectrum.white_inverse())
            for depth, spectrum in zip(self.canvas.depths, self.spectra, strict=True)
        ]

    def weighted(self, modes: np.ndarray) -> np.ndarray:
        """The modes less the likeliest extra noise of shallow cells, ready for `precision`."""
        if not any(self._weights):
            return modes
        pairs = zip(self._weights, modes, strict=True)
        return np.array([own if one is None else one.weighted(own) for one, own in pairs])

    def sensitivity(self, responses: Callable[[], np.ndarray]) -> np.ndarray | None:
        """The root of the share of a filtered source that `weighted` leaves; None for all of it.

        ``responses`` gives that source's modes in each plane.
        """
        if not any(self._weights):
            return None
        whole = np.ones(self.canvas.plane.shape, np.float32)
        pairs = zip(self._weights, responses(), strict=True)
        return np.array([whole if one is None else one.sensitivity(own) for one, own in pairs])


def _places(canvas: Canvas, k: int, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where to measure a plane's power by scale, and by direction."""
    depth = canvas.depths[k]
    return (usable, usable) if depth is None else (usable & depth.deep, usable & depth.deep_region)


def _turned(spectra: list[Spectrum], modes: np.ndarray, usable: np.ndarray) -> _Turned:
    canvas, own = spectra[0].canvas, np.prod([one.power for one in spectra], axis=0)

    def tried(sign: int) -> tuple[float, _Turned]:
        turned = mixed(_rotation(canvas.plane, sign), modes)
        powers = [canvas.plane.power(one, usable) for one in turned]
        gain = np.log(own / np.prod(powers, axis=0))
        share = np.clip(gain / tuning.TURNED_GAIN, 0, 1) ** 2
        found = _Turned(tuple(Spectrum(canvas, one) for one in powers), sign, share)
        return float(np.sum(share * gain * WAVENUMBERS * canvas.radial_beam)), found

    # Files often misstate U's sign, which would mix E into B; so the data decide.
    return max(tried(1), tried(-1), key=lambda one: one[0])[1]


def measure_noise(
    canvas: Canvas, modes: np.ndarray, usable: np.ndarray, last: NoiseModel | None = None
) -> NoiseModel:
    """From the ``usable`` cells of images with these modes, which should be free of sources.

    Directions are refined if the ``last`` model had them, and are otherwise left alike.
    """
    plane, spectra = canvas.plane, []
    for k, own in enumerate(modes):
        deep, region = _places(canvas, k, usable)
        power, directions = plane.power(own, deep), last.spectra[k].directions if last else None
        if directions:
            meter = DirectionMeter(plane, own, power, region, plane.fwhm)
            directions = meter.again(directions)
        spectra.append(Spectrum(canvas, power, directions))
    turned = _turned(spectra, modes, _places(canvas, 0, usable)[0]) if len(modes) == 2 else None
    if last is None:
        return NoiseModel(canvas, tuple(spectra), canvas.transfer, turned)
    return replace(last, spectra=tuple(spectra), turned=turned)


def noise_like(canvas: Canvas, power: np.ndarray) -> NoiseModel:
    """With this power in each bin, whatever the images' own, and the same in all directions."""
    spectra = (Spectrum(canvas, power),) * len(canvas.depths)
    return NoiseModel(canvas, spectra, canvas.transfer, is_screened=True)


def _needs_directions(spectrum: Spectrum, filtered: np.ndarray, usable: np.ndarray) -> bool:
    canvas = spectrum.canvas
    if canvas.transfer is not None or looks_emptied(spectrum.power, canvas.radial_beam):
        return True
    side = fft.next_fast_len(int(tuning.SCREENED * canvas.plane.fwhm), True)
    box = tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n in usable.shape)
    if usable[box].mean() > 0.5:
        filtered, usable = filtered[box], usable[box]
    return looks_directional(canvas.plane.with_shape(usable.shape), filtered, usable)


def _directions_pay(plain: Spectrum, directional: Spectrum, usable: np.ndarray) -> bool:
    """Whether S/N² would clearly beat that of the isotropic filter."""
    assert directional.directions is not None
    plane, shares = plain.canvas.plane, plain.inverse() * abs(plain.canvas.beam) ** 2
    shares /= plane.mean(shares)
    ratio = plane.of_table(directional.directions.unfiltered())
    gain = plane.mean(shares * ratio) * plane.mean(shares / ratio) - 1
    samples = np.count_nonzero(usable) / plane.mean(shares**2)
    return bool(gain > tuning.LEAST_DIRECTIONAL_GAIN + tuning.CHANCE_DIRECTIONS / samples)


def with_directions(
    noise: NoiseModel, modes: np.ndarray, whole: np.ndarray, filtered: np.ndarray | None = None
) -> NoiseModel:
    """The model with its stripes and emptied modes, if it has any.

    The ``modes`` are without the sources, and the ``whole`` ones with them. ``filtered`` is
    what the model's filter makes of the first, if that is at hand.
    """
    canvas, transfer, spectra = noise.canvas, noise.transfer, list(noise.spectra)
    if filtered is None:
        filtered = fft.irfft2(mixed(noise.gain, noise.weighted(modes)), canvas.plane.shape)
    for k, plain in enumerate(noise.spectra):
        region = _places(canvas, k, canvas.usable)[1]
        if not _needs_directions(plain, filtered[k], region):
            continue
        meter = DirectionMeter(canvas.plane, modes[k], plain.power, region, canvas.plane.fwhm)
        found = meter.first(
            whole[k],
            canvas.radial_beam,
            canvas.is_beam_round,
            canvas.shuns_flanks,
            is_polarised=len(modes) > 1,
        )
        if transfer is None and found.kept.min() < 1:
            left = np.maximum(found.kept - tuning.LEAKAGE, 0) / (1 - tuning.LEAKAGE)
            transfer = canvas.plane.of_table(np.sqrt(left))
        directional = replace(plain, directions=found)
        if transfer is not None or _directions_pay(plain, directional, region):
            spectra[k] = directional
    return replace(noise, spectra=tuple(spectra), transfer=transfer, is_screened=True)
