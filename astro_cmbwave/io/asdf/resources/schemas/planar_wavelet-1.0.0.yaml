%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/planar_wavelet-1.0.0
title: An orthogonal wavelet transform of images
type: object
properties:
  levels:
    description: The number of detail levels.
    type: integer
    minimum: 1
  wavelet:
    description: Its name in PyWavelets.
    type: string
  decimated:
    description: Whether each level is halved.
    type: boolean
required: [levels, wavelet, decimated]
...
