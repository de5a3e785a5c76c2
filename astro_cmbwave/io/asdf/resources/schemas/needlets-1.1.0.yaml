%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/needlets-1.1.0
title: A needlet frame
type: object
properties:
  levels:
    description: The number of detail levels.
    type: integer
    minimum: 1
  width:
    description: The ratio in ell of one level to the next.
    type: number
    minimum: 1
  window:
    description: The shape of the windows in ell; by default standard.
    enum: [standard, mexican]
  multiresolution:
    description: Whether each level is on the coarsest grid that holds it; by default not.
    type: boolean
required: [levels, width]
...
