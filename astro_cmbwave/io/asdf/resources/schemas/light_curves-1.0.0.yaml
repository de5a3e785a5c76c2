%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/light_curves-1.0.0
title: The fluxes of some sources in many epochs
type: object
properties:
  table:
    description: A row for each source and epoch.
    type: object
  variability:
    description: A row for each source.
    type: object
required: [table, variability]
...
