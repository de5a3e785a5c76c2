%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/coefficients-1.0.0
title: The wavelet coefficients of a map
type: object
properties:
  transform:
    description: What made them.
    anyOf:
      - {tag: "asdf://astro-cmbwave/tags/spherical_haar-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/planar_wavelet-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/needlets-1.*"}
  approximation:
    description: The map at the coarsest scale.
    anyOf:
      - {tag: "asdf://astro-cmbwave/tags/flat_map-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/healpix_map-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/sky_cube_map-1.*"}
  details:
    description: One array for each level, coarse to fine.
    type: array
    items: {tag: "tag:stsci.edu:asdf/core/ndarray-1.*"}
  shape:
    description: The shape of the original map.
    type: array
    items: {type: integer}
  mask:
    description: The original map's bad pixels, in its own order.
    tag: "tag:stsci.edu:asdf/core/ndarray-1.*"
  weights:
    description: The Haar weights of the pixels, in nested order.
    tag: "tag:stsci.edu:asdf/core/ndarray-1.*"
  wcs:
    description: The FITS WCS of the image.
    type: object
required: [transform, approximation, details, shape]
...
