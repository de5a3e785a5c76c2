%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/beam-1.0.0
title: The response of an instrument to a point
type: object
properties:
  gaussian:
    description: A FWHM, or (major, minor, position angle east of north).
    tag: "tag:stsci.edu:asdf/unit/quantity-1.*"
  window:
    description: b_ell from ell = 0.
    tag: "tag:stsci.edu:asdf/core/ndarray-1.*"
  psf:
    description: An image of a point, on any scale.
    tag: "tag:stsci.edu:asdf/core/ndarray-1.*"
  centre:
    description: The x and y of that point, from 0.
    type: array
    items: {type: number}
    minItems: 2
    maxItems: 2
  sky_steps:
    description: The matrix from that image's x and y to radians east and north.
    tag: "tag:stsci.edu:asdf/core/ndarray-1.*"
  pixel_steps:
    description: In its place, the matrix to a map's own x and y.
    tag: "tag:stsci.edu:asdf/core/ndarray-1.*"
  planes:
    description: Images of major, minor and position angle, in degrees; NaN where unknown.
    tag: "tag:stsci.edu:asdf/core/ndarray-1.*"
  wcs:
    description: The FITS WCS of those planes.
    type: object
oneOf:
  - required: [gaussian]
  - required: [window]
  - required: [psf, centre, sky_steps]
  - required: [psf, centre, pixel_steps]
  - required: [planes, wcs]
...
