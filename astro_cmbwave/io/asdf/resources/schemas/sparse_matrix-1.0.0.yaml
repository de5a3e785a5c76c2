%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/sparse_matrix-1.0.0
title: A matrix in compressed sparse rows, such as the covariance of a table's fluxes
type: object
properties:
  shape:
    type: array
    items: {type: integer, minimum: 0}
  data:
    description: The entries that are not 0, row by row.
    type: object
  indices:
    description: The column of each.
    type: object
  indptr:
    description: Where each row starts among them, and where the last ends.
    type: object
required: [shape, data, indices, indptr]
...
