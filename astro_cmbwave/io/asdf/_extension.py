"""The entry points that asdf calls."""

from pathlib import Path
from typing import Any

from ._maps import BeamConverter, CompressedMapConverter, MapConverter, StokesConverter
from ._methods import (
    CoefficientsConverter,
    ILCConverter,
    MatchConverter,
    ModelConverter,
    PanelILCConverter,
    RecordConverter,
    SettingsConverter,
    SparseConverter,
    StokesILCConverter,
)

_RESOURCES = Path(__file__).parent / "resources"
# Newest first: asdf writes with the first that fits.
_MANIFESTS = ("astro_cmbwave-1.2.0", "astro_cmbwave-1.1.0", "astro_cmbwave-1.0.0")


def resource_mappings() -> list[Any]:
    from asdf.resource import DirectoryResourceMapping

    return [
        DirectoryResourceMapping(_RESOURCES / kind, f"asdf://astro-cmbwave/{kind}/")
        for kind in ("schemas", "manifests")
    ]


def extensions() -> list[Any]:
    from asdf.extension import ManifestExtension

    kinds = (
        MapConverter,
        CompressedMapConverter,
        SettingsConverter,
        CoefficientsConverter,
        ModelConverter,
        MatchConverter,
        RecordConverter,
        SparseConverter,
        StokesConverter,
        ILCConverter,
        PanelILCConverter,
        StokesILCConverter,
        BeamConverter,
    )
    converters = [kind() for kind in kinds]
    return [
        ManifestExtension.from_uri(f"asdf://astro-cmbwave/manifests/{name}", converters=converters)
        for name in _MANIFESTS
    ]
