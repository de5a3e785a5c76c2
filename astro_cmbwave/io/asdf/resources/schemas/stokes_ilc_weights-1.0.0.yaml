%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/stokes_ilc_weights-1.0.0
title: The weights of a needlet ILC of Stokes maps
type: object
properties:
  weights:
    description: Those for E, for B and perhaps for I.
    type: object
    additionalProperties: {tag: "asdf://astro-cmbwave/tags/*ilc_weights-1.*"}
    required: [e, b]
  gaps:
    description: Maps that are true where some band had no Q and U.
    type: array
required: [weights, gaps]
...
