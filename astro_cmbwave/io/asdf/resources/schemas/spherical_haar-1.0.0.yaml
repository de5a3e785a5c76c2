%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/spherical_haar-1.0.0
title: The weighted spherical Haar transform
type: object
properties:
  levels:
    description: The number of detail levels.
    type: integer
    minimum: 1
  weights:
    description: A named weighting, or the weights as an array or a map.
    anyOf:
      - {enum: [area, uniform, inverse_variance]}
      - {type: [object, array]}
  gaps:
    description: How gaps are treated.
    enum: [adapt, discard]
required: [levels, weights, gaps]
...
