%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/needlets-1.0.0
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
required: [levels, width]
...
