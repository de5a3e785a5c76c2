%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/denoiser-1.0.0
title: What the denoising models share
type: object
properties:
  noise:
    description: The white noise's sigma, as a number, quantity, array or map.
    type: [number, object, array]
  half_difference:
    description: Half the difference of two independent maps.
    type: [object, array]
  noise_cl:
    description: The noise spectrum from ell = 0, or the file that holds it.
    type: [object, array, string]
  name:
    description: The model's name.
    type: string
  meta:
    description: Free metadata.
    type: object
  fixed:
    description: The parameters that a fitter leaves alone.
    type: object
  bounds:
    description: The least and greatest value of each parameter.
    type: object
...
