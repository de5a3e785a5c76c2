%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/sure_shrink-1.0.0
title: The SureShrink model
type: object
allOf:
  - $ref: denoiser-1.0.0
properties:
  transform:
    description: The wavelets.
    anyOf:
      - {tag: "asdf://astro-cmbwave/tags/spherical_haar-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/planar_wavelet-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/needlets-1.*"}
  thresholds:
    description: One for each level, coarse to fine; NaN until fitted.
    anyOf:
      - {tag: "tag:stsci.edu:asdf/unit/quantity-1.*"}
      - {tag: "tag:stsci.edu:asdf/core/ndarray-1.*"}
  rule:
    description: The thresholding rule.
    enum: [soft, hard]
  select:
    description: How a fitter chooses thresholds.
    enum: [sure, universal]
  keep:
    description: The share of details to keep instead.
    type: number
required: [transform, thresholds, rule, select]
...
