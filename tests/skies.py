"""Skies for tests and benchmarks, drawn without the package's own simulators."""

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from scipy import fft, ndimage
from scipy.spatial import KDTree

import astro_cmbwave as cw

ARCMIN = np.radians(1 / 60)
SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


def rms(values):
    return float(np.sqrt(np.nanmean(np.asarray(values, dtype=float) ** 2)))


def gaussian_alm(cl, rng):
    """In healpy's order. Its own synalm draws from NumPy's global state."""
    ell = np.concatenate([np.arange(m, len(cl)) for m in range(len(cl))])
    alm = rng.normal(size=(len(ell), 2)) @ [1, 1j]
    alm[: len(cl)] = 2**0.5 * alm[: len(cl)].real
    return alm * np.sqrt(np.asarray(cl)[ell] / 2)


def image_wcs(shape, pixel_deg, centre=(30.0, 20.0), projection="TAN"):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"RA---{projection}", f"DEC--{projection}"]
    wcs.wcs.crval = centre
    wcs.wcs.cdelt = [-pixel_deg, pixel_deg]
    wcs.wcs.crpix = (np.array(shape[::-1]) + 1) / 2
    wcs.wcs.radesys = "ICRS"
    wcs.wcs.set()
    return wcs


class PlanckPatch:
    """A periodic patch like Planck's 143 GHz map, in µK, with its ideal matched filter."""

    def __init__(self, size, pixel=1.7, beam=7.2, noise=33.0):
        self.size, self.fwhm, self.sigma = size, beam / pixel, noise / pixel
        self._ky, self._kx = 2 * np.pi * fft.fftfreq(size)[:, None], 2 * np.pi * fft.rfftfreq(size)
        self.k = np.hypot(self._ky, self._kx)
        window = np.sinc(self._ky / (2 * np.pi)) * np.sinc(self._kx / (2 * np.pi))
        self.transfer = np.exp(-0.5 * (self.k * self.fwhm * SIGMA_PER_FWHM) ** 2) * window
        cl = cw.cmb_spectrum("lcdm").value
        cl = np.interp(self.k / (pixel * ARCMIN), np.arange(len(cl)), cl, right=0)
        self.cmb_power = cl * self.transfer**2 / (pixel * ARCMIN) ** 2
        self._gain = self.transfer / (self.cmb_power + self.sigma**2)
        self._gain[0, 0] = 0
        # The flux that the ideal filter sees at 1σ.
        self.flux_error = self._back(self._gain * self.transfer)[0, 0] ** -0.5

    def _back(self, modes):
        return fft.irfft2(modes, (self.size, self.size))

    def filtered(self, image, gain):
        return self._back(fft.rfft2(image) * gain)

    def cmb(self, rng):
        return self.filtered(rng.normal(size=(self.size,) * 2), np.sqrt(self.cmb_power))

    def background(self, rng, noise_pattern=1.0):
        return self.cmb(rng) + self.sigma * noise_pattern * rng.normal(size=(self.size,) * 2)

    def sources(self, xy, flux):
        xy = np.asarray(xy, dtype=float)
        flux = np.broadcast_to(flux, len(xy))
        rows, columns = np.exp(-1j * self._ky * xy[:, 1]) * flux, np.exp(-1j * xy[:, :1] * self._kx)
        return self._back(rows @ columns * self.transfer)

    def scattered(self, rng, spacing=12):
        """Positions on a jittered grid, ``spacing`` FWHM apart."""
        step = spacing * self.fwhm
        axis = np.arange(step / 2, self.size - step / 2, step)
        grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        return grid + rng.uniform(-step / 3, step / 3, grid.shape)

    def ideal_snr(self, image):
        return self.filtered(image, self._gain) * self.flux_error


def image_peaks(snr, least):
    """(x, y) and height of the local maxima, the heights refined by parabolas; best first."""
    y, x = np.nonzero((snr == ndimage.maximum_filter(snr, 3, mode="wrap")) & (snr > least))
    height = snr[y, x]
    for before, after in (
        (snr[y, x - 1], snr[y, (x + 1) % snr.shape[1]]),
        (snr[y - 1, x], snr[(y + 1) % snr.shape[0], x]),
    ):
        height = height + (after - before) ** 2 / (8 * (2 * snr[y, x] - before - after) + 1e-30)
    order = np.argsort(-height)
    return np.column_stack([x, y])[order], height[order]


def are_true(found, truth, radius):
    """Which detections, best first, are the first to lie within the radius of a true source."""
    distance, index = KDTree(truth).query(found)
    true = np.zeros(len(found), bool)
    close = np.flatnonzero(distance < radius)
    true[close[np.unique(index[close], return_index=True)[1]]] = True
    return true


def true_before_false(true, false_count):
    """The true detections that come before the given number of false ones."""
    return int(np.sum(true & (np.cumsum(~true) < false_count)))


def xy_of(table):
    return np.column_stack([table["x_centroid"], table["y_centroid"]])


def blank_healpix(nside, **options):
    return cw.HealpixMap(np.zeros(12 * nside**2), **{"unit": u.uK} | options)


def blank_cube(resolution, **options):
    return cw.SkyCubeMap(np.zeros(6 * 4 ** (resolution - 1)), **{"unit": u.uK} | options)


def values_of(image):
    """The plain values in any container."""
    data = image if isinstance(image, np.ndarray) else image.data
    return np.asarray(getattr(data, "unmasked", data))


def vectors_of(coords):
    return np.moveaxis(coords.galactic.cartesian.xyz.value, 0, -1)


def smooth_field(coords):
    """A function of position that any grid can sample, with slopes of about 1 per radian."""
    x, y, z = np.moveaxis(vectors_of(coords), -1, 0)
    return x + 0.5 * y * z - 0.7 * z


class Foregrounds:
    """A CMB under synchrotron and dust that brighten to the Galactic plane, in varying spectra."""

    GHZ, BEAMS = (30, 44, 70, 100, 143), (4.0, 3.5, 3.0, 2.5, 2.5)

    def __init__(self, nside, rng):
        import healpy as hp

        self._hp, self._nside, self._rng, self.lmax = hp, nside, rng, 2 * nside
        self._cmb = gaussian_alm(cw.cmb_spectrum(lmax=self.lmax).value, rng)
        red = (np.arange(self.lmax + 1) + 5.0) ** -2.6
        fields = [hp.alm2map(gaussian_alm(red, rng), nside) for _ in range(4)]
        first, second, index, beta = (field / field.std() for field in fields)
        plane = 1 / (0.1 + abs(hp.pix2vec(nside, np.arange(len(first)))[2]))
        self._foregrounds = []
        for ghz in self.GHZ:
            synchrotron = 60 * np.exp(0.6 * first) * (ghz / 30) ** (-3 + 0.05 * index)
            dust = 10 * np.exp(0.6 * second) * (ghz / 143) ** (1.6 + 0.05 * beta)
            x = ghz / 56.78
            in_cmb = (synchrotron + dust) * plane * np.expm1(x) ** 2 / (x**2 * np.exp(x))
            self._foregrounds.append(hp.map2alm(in_cmb, self.lmax))

    def cmb(self, degrees):
        return self._hp.alm2map(self._cmb, self._nside, fwhm=np.radians(degrees))

    def bands(self, nside=None):
        """With beams that scale with the pixels, and 2 µK of noise in each."""
        maps, nside = [], nside or self._nside
        for ghz, beam, alm in zip(self.GHZ, self.BEAMS, self._foregrounds, strict=True):
            beam *= 64 / self._nside
            values = self._hp.alm2map(self._cmb + alm, nside, fwhm=np.radians(beam))
            labels = {"unit": "uK_CMB", "beam": beam * u.deg, "frequency": ghz * u.GHz}
            maps.append(cw.HealpixMap(self._rng.normal(values, 2), order="ring", **labels))
        return maps
