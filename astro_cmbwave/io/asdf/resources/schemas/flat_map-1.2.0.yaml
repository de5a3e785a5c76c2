%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/flat_map-1.2.0
title: An image of the sky
type: object
allOf:
  - $ref: sky_map-1.2.0
properties:
  wcs:
    description: The FITS WCS of the image.
    type: object
...
