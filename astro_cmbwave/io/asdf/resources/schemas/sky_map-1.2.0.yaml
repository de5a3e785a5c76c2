%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/sky_map-1.2.0
title: What all maps share
type: object
properties:
  data:
    description: The values.
    tag: "tag:stsci.edu:asdf/core/ndarray-1.*"
  mask:
    description: True where a pixel is bad.
    tag: "tag:stsci.edu:asdf/core/ndarray-1.*"
  unit:
    description: The unit of the values.
    anyOf:
      - {tag: "tag:stsci.edu:asdf/unit/unit-1.*"}
      - {tag: "tag:astropy.org:astropy/units/unit-1.*"}
  uncertainty:
    description: The noise in each pixel, as a standard deviation, a variance or its inverse.
    type: object
    properties:
      kind: {enum: [std, var, ivar]}
      array: {tag: "tag:stsci.edu:asdf/core/ndarray-1.*"}
    required: [kind, array]
  beam:
    description: A FWHM or (major, minor, position angle) as a quantity, b_ell, or any beam.
    anyOf:
      - {tag: "tag:stsci.edu:asdf/unit/quantity-1.*"}
      - {tag: "tag:stsci.edu:asdf/core/ndarray-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/beam-1.*"}
  blur:
    description: The FWHM by which regridding has smoothed the map.
    tag: "tag:stsci.edu:asdf/unit/quantity-1.*"
  frequency:
    description: The frequency of the observation.
    tag: "tag:stsci.edu:asdf/unit/quantity-1.*"
  bandpass:
    description: The name of a built-in band, or a table of frequency and transmission.
    type: [string, object]
  temperature_scale:
    description: Thermodynamic, Rayleigh-Jeans, or the Compton parameter.
    enum: [cmb, rj, "y"]
  meta:
    description: Free metadata.
    type: object
required: [data]
...
