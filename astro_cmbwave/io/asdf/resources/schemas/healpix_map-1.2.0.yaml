%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/healpix_map-1.2.0
title: A HEALPix map
type: object
allOf:
  - $ref: sky_map-1.2.0
properties:
  frame:
    description: Galactic, the mean ecliptic of J2000, or ICRS.
    enum: [galactic, ecliptic, equatorial]
  order:
    description: The order of the pixels.
    enum: [nested, ring]
required: [frame, order]
...
