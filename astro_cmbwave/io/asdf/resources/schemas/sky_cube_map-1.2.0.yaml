%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/sky_cube_map-1.2.0
title: A map on the COBE sky cube, in COBE's pixel order
type: object
allOf:
  - $ref: sky_map-1.2.0
properties:
  frame:
    description: Galactic, the mean ecliptic of J2000, or ICRS.
    enum: [galactic, ecliptic, equatorial]
required: [frame]
...
