"""A table taken out of maps other than its own, against the sources that were put in."""

import astropy.units as u
import numpy as np
import pytest

import astro_cmbwave as cw
from tests.contract.scenes import NOISE, found, ground
from tests.skies import rms


def test_a_stokes_map_loses_each_parts_own_flux():
    i, (q, u_map) = ground("image").bands[0], ground("image").stokes[0]
    for searched in cw.StokesMap(i, q, u_map), cw.StokesMap(None, q, u_map).to_convention("iau"):
        table = cw.WaveletSourceFinder(snr=8)(searched)
        left = cw.remove_sources(cw.StokesMap(None, q, u_map), table, method="subtract")
        assert [rms(left.q), rms(left.u)] == pytest.approx([NOISE, NOISE], rel=0.06)
    with pytest.raises(ValueError, match="flux is P"):
        cw.remove_sources(i, table, method="subtract")


def test_a_lone_u_keeps_its_convention():
    stokes = cw.StokesMap(None, *ground("image").stokes[0])
    table = cw.WaveletSourceFinder(snr=8, sign="both")(stokes.u)
    left = cw.remove_sources(stokes.to_convention("iau").u, table, method="subtract")
    assert rms(left) == pytest.approx(NOISE, rel=0.06)
    with pytest.raises(ValueError, match="flux is U, and the map is Q"):
        cw.remove_sources(stokes.q, table, method="subtract")


def test_the_beam_that_the_finder_was_given_outranks_the_same_wrong_header():
    q = ground("image").stokes[0][0]
    wrong = q.with_data(q.data, beam=2 * u.arcmin)
    table = cw.WaveletSourceFinder(snr=8, sign="both", fwhm=3 * u.arcmin)(wrong)
    assert rms(cw.remove_sources(wrong, table, method="subtract")) == pytest.approx(NOISE, rel=0.06)
    with pytest.warns(cw.MetadataWarning, match="the wider is used; choose with fwhm="):
        cw.remove_sources(wrong.smooth(5 * u.arcmin), table, method="subtract")


@pytest.mark.parametrize("ending", ["csv", "vot"])
def test_a_band_is_known_by_its_calibration_where_the_metadata_are_lost(ending):
    table, bands = found("image", "bands").copy(), ground("image").bands
    right = cw.remove_sources(bands[1], table, method="subtract")
    table.meta.clear()
    cw.write_table(table, f"t.{ending}")
    np.testing.assert_allclose(cw.remove_sources(bands[1], f"t.{ending}", method="subtract"), right)
    with pytest.raises(ValueError, match="which of its 3 bands"):
        cw.remove_sources(bands[1].to("MJy/sr"), f"t.{ending}", method="subtract")
