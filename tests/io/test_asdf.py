import hashlib
import subprocess
import sys
from pathlib import Path

import asdf
import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import Model, models
from astropy.table import Table
from astropy.wcs import WCS

import astro_cmbwave as cw
from astro_cmbwave.io import flattened
from tests.io.stored_objects import (
    beams,
    map_to_compress,
    maps_with_bands,
    matches,
    polarised_and_separated,
    stored_objects,
    survey_finders,
)
from tests.skies import blank_healpix, rms

STORED = Path(__file__).parent / "stored"
RESOURCES = Path(cw.__file__).parent / "io" / "asdf" / "resources"


def state(obj):
    """Everything that defines an object, as nested plain values and arrays."""
    if isinstance(obj, cw.SkyMap):
        noise = obj.uncertainty and (
            type(obj.uncertainty),
            obj.uncertainty.array,
            obj.uncertainty.unit,
        )
        return state([type(obj), obj.data, obj.mask, noise, obj._options(), obj._geometry()])
    if isinstance(obj, cw.WaveletCoefficients):
        return state([obj.transform, obj.approximation, obj.details, vars(obj._layout)])
    if isinstance(obj, Model):
        return state(
            [
                obj._settings(),
                vars(obj._noise_settings),
                obj.parameters,
                obj._parameter.unit,
                obj.name,
                dict(obj.fixed),
                dict(obj.bounds),
            ]
        )
    if isinstance(obj, cw.WaveletTransform | cw.WaveletSourceFinder):
        return state([type(obj), obj._settings()])
    if isinstance(obj, Table):
        return state(dict(obj.columns))
    if isinstance(obj, WCS):
        return obj.to_header_string()
    if isinstance(obj, np.ndarray):
        return [obj.dtype.name, getattr(obj, "unit", None), np.asarray(obj)]
    if isinstance(obj, dict):
        return {key: state(value) for key, value in obj.items()}
    return [state(value) for value in obj] if isinstance(obj, list | tuple) else obj


@pytest.mark.parametrize("options", [{}, {"memmap": True}, {"lazy_tree": True}])
def test_every_type_comes_back_to_the_bit_and_outlives_the_file(options):
    objects = stored_objects() | {f"{name}_beam": one for name, one in beams().items()}
    cw.write_asdf(objects, "all.asdf")
    with asdf.open("all.asdf", **options) as file:
        back = {name: file[name] for name in objects}
    Path("all.asdf").write_bytes(b"")
    np.testing.assert_equal(state(back), state(objects))
    np.testing.assert_array_equal(
        back["haar_coefficients"].inverse().data, objects["haar_coefficients"].inverse().data
    )
    np.testing.assert_array_equal(
        back["fitted"](back["healpix"]).data, objects["fitted"](objects["healpix"]).data
    )


def test_a_new_process_needs_no_import():
    cw.write_asdf(stored_objects(), "all.asdf")
    code = "import asdf\nwith asdf.open('all.asdf') as f: c = f['planar_coefficients']\n"
    code += "print(c.inverse())"
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], capture_output=True, text=True, check=True
    )
    assert done.stdout.startswith("<FlatMap 5 x 6")


def test_a_compound_model_is_stored(rng):
    model = cw.SureShrink(cw.PlanarWavelet(), thresholds=1) | models.Scale(2)
    image = rng.normal(size=(8, 8))
    cw.write_asdf({"model": model}, "model.asdf")
    np.testing.assert_array_equal(cw.read_asdf("model.asdf")["model"](image), model(image))


def test_a_view_stores_only_what_it_shows():
    cw.FlatMap(np.zeros((1000, 1000)))[:4, :4].write("small.asdf")
    assert Path("small.asdf").stat().st_size < 3000


def test_choosing_among_maps():
    cw.write_asdf({"a": blank_healpix(1, uncertainty=1.0), "b": blank_healpix(2)}, "two.asdf")
    with pytest.raises(cw.FileFormatError, match="field="):
        cw.read_map("two.asdf")
    sky = cw.read_map("two.asdf", field="a", frame="G", beam=1 * u.deg)
    assert (sky.nside, sky.frame, sky.beam, sky.uncertainty.array[0]) == (
        1,
        "galactic",
        1 * u.deg,
        1,
    )
    with pytest.raises(TypeError, match="remove or convert"):
        blank_healpix(1, meta={"odd": object()}).write("odd.asdf")


def test_the_schemas_are_valid_and_reject_wrong_trees():
    for path in (RESOURCES / "schemas").glob("*.yaml"):
        asdf.schema.check_schema(
            asdf.schema.load_schema(
                f"asdf://astro-cmbwave/schemas/{path.stem}", resolve_references=True
            )
        )
    blank_healpix(1).write("a.asdf")
    for old, new in (b"order: nested", b"order: spiral"), (b"data: ", b"dada: "):
        Path("b.asdf").write_bytes(Path("a.asdf").read_bytes().replace(old, new))
        with pytest.raises(cw.FileFormatError) as caught:
            cw.read_map("b.asdf")
        assert isinstance(caught.value.__cause__, asdf.ValidationError)


def test_files_of_version_1_0_0_still_open():
    stored, objects = cw.read_asdf(STORED / "objects-1.0.0.asdf"), stored_objects()
    for name, expected in objects.items():
        if name.endswith("coefficients"):
            np.testing.assert_allclose(
                stored[name].inverse().filled(), expected.inverse().filled(), atol=1e-5
            )
        else:
            np.testing.assert_equal(state(stored[name]), state(expected))
    original, decoded = map_to_compress(), cw.read_map(STORED / "compressed-1.0.0.asdf")
    assert (repr(decoded), decoded.meta) == (repr(original), original.meta)
    assert rms(decoded - original) <= 0.1
    np.testing.assert_array_equal(decoded.data, stored["decompressed"])


def test_files_of_version_1_1_0_still_open():
    np.testing.assert_equal(
        state(cw.read_asdf(STORED / "maps-1.1.0.asdf")), state(maps_with_bands())
    )
    assert repr(cw.read_asdf(STORED / "finders-1.1.0.asdf")) == repr(
        dict(sorted(survey_finders().items()))
    )


def test_files_of_version_1_2_0_still_open():
    stored = cw.read_asdf(STORED / "beams-1.2.0.asdf")
    np.testing.assert_equal(state(stored), state(beams()))
    assert (stored["finder"].max_size, stored["finder_of_points"].max_size) == (30 * u.arcsec, 0)


def test_a_stored_stack_still_opens():
    stack = cw.read_asdf(STORED / "stack-1.0.0.asdf")["stack"]  # of a map that is 2 K everywhere
    np.testing.assert_allclose(stack.map.quantity, np.full((5, 5), 2) * u.K)
    np.testing.assert_allclose(stack.profile["random_mean"], [2, 2, 2] * u.K)
    assert (stack.covariance.shape, stack.random_covariance.unit) == ((3, 3), u.K**2)
    assert stack.is_used.tolist() == [False] + [True] * 30


def test_stored_light_curves_and_a_covariance_still_open():
    stored = cw.read_asdf(STORED / "photometry-1.0.0.asdf")  # of a source of 100, and then of 200
    curves = stored["curves"]
    np.testing.assert_allclose(curves.table["flux"], [100, 200], rtol=0.01)
    assert curves.table["time"].mjd.tolist() == [60000, 60001]
    assert curves.variability["v"][0] == pytest.approx(2**0.5 / 3, rel=0.01)
    assert stored["covariance"].toarray().tolist() == [[4, -1, 0], [-1, 4, 0], [0, 0, 9]]


def test_stored_stokes_weights_still_pass_the_cmb_and_null_the_dust():
    weights = cw.read_asdf(STORED / "stokes_ilc_weights-1.0.0.asdf")[
        "weights"
    ]  # for dust of 1 to 3
    cmb, dust = np.random.default_rng(0).normal(size=(2, 2, 16, 16))
    found = weights([cw.StokesMap(None, *(cmb + k * dust)) for k in (1, 3)])
    assert np.argwhere(found.q.mask).tolist() == [[4, 5]]
    assert np.nanstd(found.q.filled() - cmb[0]) < 0.2


def test_stored_weights_of_panels_still_pass_the_cmb_and_null_the_dust():
    weights = cw.read_asdf(STORED / "panel_ilc_weights-1.0.0.asdf")["weights"]  # dust of 1 to 3
    cmb, dust = np.random.default_rng(1).normal(size=(2, 16, 32))
    assert np.std(weights([cmb + dust, cmb + 3 * dust]) - cmb) < 0.25


def test_a_stored_model_still_does_what_it_did():
    stored = cw.read_asdf(STORED / "objects-1.0.0.asdf")
    np.testing.assert_allclose(
        stored["adaptive"](stored["flat"].data), stored["adaptive_result"], rtol=1e-9
    )


def test_every_tag_has_a_stored_example_and_no_schema_is_edited():
    examples = b"".join(path.read_bytes() for path in STORED.glob("*.asdf"))
    for manifest in (RESOURCES / "manifests").glob("*.yaml"):
        tags = [line.split()[-1] for line in manifest.read_text().splitlines() if "tag_uri" in line]
        assert [tag for tag in tags if tag.encode() not in examples] == []
    for line in (STORED / "schemas.sha256").read_text().splitlines():
        digest, name = line.split()
        assert hashlib.sha256((RESOURCES / name).read_text().encode()).hexdigest() == digest, (
            f"{name} was edited; add a new version instead"
        )


def test_a_cross_match_is_stored_whole():
    def text(match):
        tables = match.table, match.unmatched_catalogue, match.candidates, match.astrometry
        return [match._repr_html_(), *(flattened(table).as_array().tolist() for table in tables)]

    cw.write_asdf(made := matches(), "matches.asdf")
    with asdf.open("matches.asdf", memmap=True) as file:
        back = {name: file[name] for name in made}
    Path("matches.asdf").write_bytes(b"")
    np.testing.assert_equal(*([text(one) for one in both.values()] for both in (back, made)))
    stored = cw.read_asdf(STORED / "matches-1.0.0.asdf")["likelihood"]
    assert stored.candidates["catalogue_name"].tolist() == ["a", "b", "c"]
    assert (len(stored), len(stored.plot(flux=("separation", "flux")))) == (2, 3)
    cw.write_asdf({"only": stored}, "one.asdf")
    assert cw.read_catalogue("one.asdf")["matched"].tolist() == [True, True, False]


def test_stored_stokes_maps_needlets_and_ilc_weights_still_work():
    stored, made = cw.read_asdf(STORED / "bands-1.0.0.asdf"), polarised_and_separated()
    assert (repr(stored["stokes"]), stored["weights"].transform) == (
        repr(made["stokes"]),
        made["weights"].transform,
    )
    np.testing.assert_array_equal(stored["stokes"].u.data, made["stokes"].u.data)
    for name in "coefficients", "image_coefficients":
        np.testing.assert_allclose(
            stored[name].inverse().data, made[name].inverse().data, atol=1e-5
        )
    np.testing.assert_allclose(
        stored["weights"](stored["bands"]).data, stored["cmb"].data, atol=1e-5
    )
