%YAML 1.1
---
id: asdf://astro-cmbwave/manifests/astro_cmbwave-1.2.0
extension_uri: asdf://astro-cmbwave/extensions/astro_cmbwave-1.2.0
title: astro_cmbwave
description: Sky maps, wavelet transforms and their coefficients, denoising models and finders.
tags:
  - tag_uri: asdf://astro-cmbwave/tags/flat_map-1.2.0
    schema_uri: asdf://astro-cmbwave/schemas/flat_map-1.2.0
    title: An image of the sky
  - tag_uri: asdf://astro-cmbwave/tags/healpix_map-1.2.0
    schema_uri: asdf://astro-cmbwave/schemas/healpix_map-1.2.0
    title: A HEALPix map
  - tag_uri: asdf://astro-cmbwave/tags/sky_cube_map-1.2.0
    schema_uri: asdf://astro-cmbwave/schemas/sky_cube_map-1.2.0
    title: A map on the COBE sky cube, in COBE's pixel order
  - tag_uri: asdf://astro-cmbwave/tags/compressed_map-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/compressed_map-1.0.0
    title: A quantised and entropy-coded map
  - tag_uri: asdf://astro-cmbwave/tags/compressed_map-2.0.0
    schema_uri: asdf://astro-cmbwave/schemas/compressed_map-2.0.0
    title: Maps as trellis-quantised wavelets or rounded pixels, in an arithmetic code
  - tag_uri: asdf://astro-cmbwave/tags/spherical_haar-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/spherical_haar-1.0.0
    title: The weighted spherical Haar transform
  - tag_uri: asdf://astro-cmbwave/tags/planar_wavelet-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/planar_wavelet-1.0.0
    title: An orthogonal wavelet transform of images
  - tag_uri: asdf://astro-cmbwave/tags/needlets-1.1.0
    schema_uri: asdf://astro-cmbwave/schemas/needlets-1.1.0
    title: A needlet frame
  - tag_uri: asdf://astro-cmbwave/tags/coefficients-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/coefficients-1.0.0
    title: The wavelet coefficients of a map
  - tag_uri: asdf://astro-cmbwave/tags/sure_shrink-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/sure_shrink-1.0.0
    title: The SureShrink model
  - tag_uri: asdf://astro-cmbwave/tags/adaptive_shrink-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/adaptive_shrink-1.0.0
    title: The AdaptiveShrink model
  - tag_uri: asdf://astro-cmbwave/tags/source_finder-1.2.0
    schema_uri: asdf://astro-cmbwave/schemas/source_finder-1.2.0
    title: The settings of a source finder
  - tag_uri: asdf://astro-cmbwave/tags/cluster_finder-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/cluster_finder-1.0.0
    title: The settings of a cluster finder
  - tag_uri: asdf://astro-cmbwave/tags/cross_match-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/cross_match-1.0.0
    title: Sources matched to a catalogue
  - tag_uri: asdf://astro-cmbwave/tags/light_curves-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/light_curves-1.0.0
    title: The fluxes of some sources in many epochs
  - tag_uri: asdf://astro-cmbwave/tags/sparse_matrix-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/sparse_matrix-1.0.0
    title: A matrix in compressed sparse rows
  - tag_uri: asdf://astro-cmbwave/tags/stack-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/stack-1.0.0
    title: The mean of the stamps round many positions
  - tag_uri: asdf://astro-cmbwave/tags/stokes_ilc_weights-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/stokes_ilc_weights-1.0.0
    title: The weights of a needlet ILC of Stokes maps
  - tag_uri: asdf://astro-cmbwave/tags/stokes_map-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/stokes_map-1.0.0
    title: A polarised map
  - tag_uri: asdf://astro-cmbwave/tags/ilc_weights-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/ilc_weights-1.0.0
    title: The weights of a needlet ILC
  - tag_uri: asdf://astro-cmbwave/tags/panel_ilc_weights-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/panel_ilc_weights-1.0.0
    title: The weights of a needlet ILC of a large or a wide image
  - tag_uri: asdf://astro-cmbwave/tags/beam-1.0.0
    schema_uri: asdf://astro-cmbwave/schemas/beam-1.0.0
    title: The response of an instrument to a point
...
