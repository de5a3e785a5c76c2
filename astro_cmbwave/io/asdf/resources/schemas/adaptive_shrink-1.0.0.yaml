%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/adaptive_shrink-1.0.0
title: The AdaptiveShrink model
type: object
allOf:
  - $ref: denoiser-1.0.0
properties:
  levels:
    description: The number of detail levels.
    type: integer
    minimum: 1
  weights:
    description: A row for each band, fine to coarse, and a column for each term; NaN until fitted.
    tag: "tag:stsci.edu:asdf/core/ndarray-1.*"
required: [levels, weights]
...
