"""Periodic fields with a survey's troubles, drawn mode by mode, and their ideal filters."""

import astropy.units as u
import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

import astro_cmbwave as cw
from tests.skies import SIGMA_PER_FWHM, image_wcs

ARCMIN = np.radians(1 / 60)
ACT = {98: (2.1, 12, 2000), 150: (1.4, 14, 3000), 220: (1.0, 55, 4000)}


def per_jansky(ghz):
    """µK_CMB of one surface brightness, up to a factor."""
    x = np.asarray(ghz) / 56.78
    return np.expm1(x) ** 2 / (x**4 * np.exp(x))


def per_y(ghz):
    x = np.asarray(ghz) / 56.78
    return 2.7255e6 * (x / np.tanh(x / 2) - 4)


class Field:
    """``side`` pixels of ``pixel`` arcminutes. Powers are variances of a pixel, in µK²."""

    def __init__(self, side, pixel, seed=0):
        self.side, self.pixel, self.rng = side, pixel, np.random.default_rng(seed)
        self.k = fft.fftfreq(side)
        self.lx, self.ly = np.meshgrid(*[2 * np.pi * self.k / (pixel * ARCMIN)] * 2)
        self.ell = np.hypot(self.lx, self.ly).clip(20)
        cl = cw.cmb_spectrum().value
        self.cmb = np.interp(self.ell, np.arange(len(cl)), cl, right=0) / (pixel * ARCMIN) ** 2

    def beam(self, fwhm):
        gaussian = np.exp(-0.5 * (np.hypot(self.lx, self.ly) * fwhm * ARCMIN * SIGMA_PER_FWHM) ** 2)
        return gaussian * np.sinc(self.k) * np.sinc(self.k)[:, None]

    def noise(self, depth, knee=0):
        return (depth / self.pixel) ** 2 * (1 + (knee / self.ell) ** 3)

    def stripes(self, degrees, knee):
        along = self.lx * np.cos(np.radians(degrees)) + self.ly * np.sin(np.radians(degrees))
        return (knee / np.hypot(along, 40)) ** 2

    def cluster(self, theta500):
        """The universal profile's transform, by plain sums over shells."""
        r, q = np.linspace(1e-3, 5, 3000), np.append(0, np.geomspace(0.01, 300, 400))
        shells = r**2 * (1.177 * r) ** -0.3081 * (1 + (1.177 * r) ** 1.051) ** (-5.1824 / 1.051)
        table = np.sinc(np.outer(q, r) / np.pi) @ shells / shells.sum()
        return np.interp(np.hypot(self.lx, self.ly) * theta500 * ARCMIN, q, table)

    def draw(self, power):
        return fft.fft2(self.rng.normal(size=self.ell.shape)) * np.sqrt(power)

    def places(self, step):
        marks = np.arange(step, self.side - step / 2, step)
        xy = np.stack(np.meshgrid(marks, marks), -1).reshape(-1, 2)
        return xy + self.rng.uniform(-step / 4, step / 4, xy.shape)

    def points(self, xy, flux):
        across, down = (np.exp(-2j * np.pi * np.outer(place, self.k)) for place in xy.T)
        return (down.T * flux) @ across

    def sky(self, modes, fwhm, ghz=150, **options):
        wcs = image_wcs((self.side,) * 2, self.pixel / 60)
        labels = {"unit": "uK_CMB", "beam": fwhm * u.arcmin, "frequency": ghz * u.GHz}
        return cw.FlatMap(fft.ifft2(modes).real, **labels | {"wcs": wcs} | options)


class Bands:
    """Several bands of a field: CMB, and noise with an atmosphere of each band's own."""

    def __init__(self, field, bands=ACT):
        self.field, self.ghz = field, np.array(list(bands), float)
        self.fwhm = [fwhm for fwhm, *_ in bands.values()]
        self.beams = np.array([field.beam(fwhm) for fwhm in self.fwhm])
        noise = np.array([field.noise(*rest) for _, *rest in bands.values()])
        self.background = self.beams * field.draw(field.cmb) + [field.draw(one) for one in noise]
        covariance = np.einsum("iyx,jyx,yx->yxij", self.beams, self.beams, field.cmb)
        self.inverse = np.linalg.inv(
            covariance + np.moveaxis(noise, 0, -1)[..., None] * np.eye(len(bands))
        )

    def power_law(self, index):
        spectrum = self.ghz**index * per_jansky(self.ghz)
        return self.beams * (spectrum / spectrum[0])[:, None, None]

    def cluster(self, theta500):
        """Of a y that sums to 1 over the pixels."""
        return self.beams * per_y(self.ghz)[:, None, None] * self.field.cluster(theta500)

    def ideal(self, template, modes):
        """The S/N image, and the error of a flux."""
        gain = np.einsum("yxij,jyx->iyx", self.inverse, template)
        sigma = np.mean(np.sum(gain * template, axis=0)) ** -0.5
        return fft.ifft2(np.sum(gain * modes, axis=0)).real * sigma, sigma

    def maps(self, modes):
        return [self.field.sky(*band) for band in zip(modes, self.fwhm, self.ghz, strict=True)]


def cirrus(field, width):
    """Log-normal dust under a 5' beam: its modes, and the error of a flux at every pixel."""
    gaussian, beam = fft.ifft2(field.draw(field.ell**-2.8)).real, field.beam(5)
    dust = fft.fft2(np.exp(width * gaussian / gaussian.std()))
    ring = (field.ell / 100).astype(int)
    sums = np.bincount(ring.ravel(), (abs(dust) ** 2 * (field.ell > 20)).ravel())
    power = sums / np.bincount(ring.ravel()) / field.side**2
    modes = dust * beam + field.draw(0.1 * power[15])
    gain = beam / (power[ring] * beam**2 + 0.1 * power[15])
    size = abs(fft.ifft2(modes * gain).real) / np.mean(gain * beam)
    limit = 3 * ndimage.gaussian_filter(size, 12, mode="wrap")
    return modes, 1.2533 * ndimage.gaussian_filter(np.minimum(size, limit), 12, mode="wrap")


def at(image, xy):
    return ndimage.map_coordinates(image, xy.T[::-1], mode="grid-wrap")


def peaks(snr):
    """The (x, y) and heights of the peaks above about 3, refined by parabolas."""
    y, x = np.nonzero((snr == ndimage.maximum_filter(snr, 3)) & (snr > 3))
    xy, heights = np.c_[x, y].astype(float), snr[y, x]
    for k in 0, 1:
        before, after = (np.roll(snr, step, 1 - k)[y, x] for step in (1, -1))
        shift = (after - before) / (2 * (2 * snr[y, x] - before - after))
        xy[:, k] += shift
        heights = heights + shift * (after - before) / 4
    return xy, heights


def rows(table):
    return np.c_[table["x_centroid"], table["y_centroid"]], np.array(table["snr"])


def nearest(table, xy):
    """The row nearest to each place, and how far it is."""
    distance, index = KDTree(rows(table)[0]).query(xy)
    return table[index], distance


def is_real(table, truth, radius):
    return KDTree(truth).query(rows(table)[0])[0] < radius


def before_tenth_false(xy, snr, truth, radius):
    distance, index = KDTree(truth).query(xy[np.argsort(-snr)])
    return len(set(index[(distance < radius) & (np.cumsum(distance >= radius) < 10)]))


class PolarisedField:
    """E modes and white noise in Q and the IAU's U, and the filter that knows their covariance."""

    def __init__(self, field, fwhm, microkelvin_arcmin):
        self.field, self._fwhm, self._beam = field, fwhm, field.beam(fwhm)
        table = cw.cmb_spectrum(polarised=True).value[1]
        self._e = (
            np.interp(field.ell, np.arange(len(table)), table, right=0)
            * self._beam**2
            / (field.pixel * ARCMIN) ** 2
        )
        self._white = field.noise(microkelvin_arcmin)
        angle = 2 * np.arctan2(-field.lx, field.ly)  # from north through east, which is to the left
        self._c, self._s = np.cos(angle), np.sin(angle)
        weights = self._c**2 / (self._e + self._white) + self._s**2 / self._white
        self.error = np.mean(self._beam**2 * weights) ** -0.5

    def maps(self, xy, flux):
        field, e = self.field, self.field.draw(self._e)
        self._modes = [
            e * turn + field.draw(self._white) + field.points(xy, part) * self._beam
            for turn, part in ((self._c, flux.real), (self._s, flux.imag))
        ]
        wcs = image_wcs((field.side,) * 2, field.pixel / 60, (30, 0), "CAR")  # north is always up
        return [field.sky(modes, self._fwhm, wcs=wcs) for modes in self._modes]

    def ideal(self):
        """The S/N in P of the last `maps`."""
        (q, v), c, s = self._modes, self._c, self._s
        e, b = (c * q + s * v) / (self._e + self._white), (c * v - s * q) / self._white
        return (
            np.hypot(*(fft.ifft2(self._beam * one).real for one in (c * e - s * b, s * e + c * b)))
            * self.error
        )
