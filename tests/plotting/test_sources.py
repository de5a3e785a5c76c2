"""Stamps, matches, and what a notebook shows."""

import base64
import io
import re

import astropy.units as u
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable

import astro_cmbwave as cw
from tests.skies import blank_healpix, image_wcs

PLACE = SkyCoord([40], [10], unit="deg")
EVIL = "<script>alert('$x$')</script>"


def brightest(ax):
    image = ax.images[0].get_array()
    row, column = np.unravel_index(image.argmax(), image.shape)
    return np.array([0.5 - (column + 0.5) / len(image), (row + 0.5) / len(image) - 0.5])


def test_bands_in_any_frame_show_the_counterpart_where_it_is_marked():
    other = PLACE.spherical_offsets_by(3 * u.deg, 2 * u.deg)
    blanks = [
        cw.FlatMap(np.zeros((80, 90)), wcs=image_wcs((80, 90), 0.4, (40, 10)), unit="uK"),
        blank_healpix(128, frame="galactic"),
    ]
    maps = [cw.add_sources(blank, other, 1 * u.uK, fwhm=2 * u.deg) for blank in blanks]
    match = cw.crossmatch(PLACE, QTable({"ra": other.ra, "dec": other.dec}), radius=5 * u.deg)
    (line,) = cw.plot_cutouts(maps, match, size=20 * u.deg)
    assert len(line) == 2
    for ax in line:
        np.testing.assert_allclose(ax.lines[1].get_xydata()[0], [0.15, 0.1], atol=0.002)
        np.testing.assert_allclose(brightest(ax), [0.15, 0.1], atol=0.025)


def test_each_band_has_a_residual_and_its_own_beam(rng):
    maps = []
    for ghz, beam, jansky in (30, [3, 2, 30] * u.deg, 900), (90, 2 * u.deg, 4000):
        noise = rng.normal(size=(90, 90))
        labels = {"unit": "uK_CMB", "beam": beam, "frequency": ghz * u.GHz}
        blank = cw.FlatMap(noise, wcs=image_wcs((90, 90), 0.5, (40, 10)), **labels)
        maps.append(cw.add_sources(blank, PLACE, jansky * u.Jy / 10))
    (line,) = cw.plot_cutouts(maps, cw.WaveletSourceFinder()(maps), rows=[0], size=20 * u.deg)
    peaks = [abs(ax.images[0].get_array()).max() for ax in line]
    assert [ax.get_title() for ax in line][1:3] == ["90 GHz", "30 GHz residual"]
    assert max(peaks[2:]) < 0.03 * min(peaks[:2])
    assert line[0].images[0].get_clim() == line[2].images[0].get_clim()
    ring = line[0].patches[0]
    # The x axis runs to the east, so a turn from north to east is clockwise in its numbers.
    assert (ring.height, ring.width, ring.angle) == pytest.approx((0.15, 0.1, -30))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (None, {}, "1 to 100 rows"),
        (PLACE, {"rows": [3]}, "among the table's 1"),
        (PLACE, {"size": -1}, "positive"),
    ],
)
def test_bad_sheets(table, options, message):
    with pytest.raises(ValueError, match=message):
        cw.plot_cutouts(blank_healpix(4), table, **options)


def test_a_match_shows_its_offsets_and_fluxes_in_one_unit():
    ours = QTable({"c": PLACE.spherical_offsets_by(1 * u.arcmin, 2 * u.arcmin), "flux": [2] * u.Jy})
    match = cw.crossmatch(ours, QTable({"c": PLACE, EVIL: [500] * u.mJy}), radius=1 * u.deg)
    offsets, _, fluxes = match.plot(flux=EVIL)
    np.testing.assert_allclose(offsets.collections[0].get_offsets(), [[1, 2]], atol=1e-3)
    np.testing.assert_allclose(fluxes.collections[0].get_offsets(), [[0.5, 2]])
    assert not fluxes.xaxis.label.get_parse_math()
    with pytest.raises(ValueError, match="no column 'S1400'"):
        match.plot(flux="S1400")
    cw.crossmatch(ours, None, radius=1 * u.deg).plot()[0].figure.canvas.draw()


def test_notebooks_get_users_text_as_text():
    catalogue = QTable({"c": PLACE, EVIL: [1.0]})
    options = {"radius": 1 * u.deg, "method": "likelihood", "systematic": 1 * u.arcmin}
    for shown in (
        blank_healpix(2, meta={"OBJECT": EVIL}),
        cw.SureShrink(cw.SphericalHaar(1), thresholds=2, name=EVIL),
        cw.crossmatch(PLACE, catalogue, prior=EVIL, **options),
    ):
        page = shown._repr_html_()
        assert ("<script" in page, "&lt;script&gt;" in page) == (False, True)


def test_a_thumbnail_is_upright_and_opens_no_figure():
    data = np.indices((900, 600))[0].astype(float)
    data[:, :100] = np.nan
    page = cw.FlatMap(data)._repr_html_()
    picture = plt.imread(io.BytesIO(base64.b64decode(re.search(r'base64,(.*?)"', page)[1])))
    assert (picture.shape, plt.get_fignums()) == ((180, 120, 4), [])
    (red, _, blue), grey = picture[[0, -1], -1, :3].T, picture[90, 0, :3]
    assert (red[0] > blue[0], red[1] < blue[1], np.ptp(grey)) == (True, True, 0)
    assert "<img" not in cw.FlatMap(da.zeros((9, 9)))._repr_html_()
