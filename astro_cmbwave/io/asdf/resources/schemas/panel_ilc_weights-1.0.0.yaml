%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/panel_ilc_weights-1.0.0
title: The weights of a needlet ILC of a large or a wide image
type: object
properties:
  table:
    description: Each level's multipoles, weights and bias, as means over the panels.
    type: object
  result:
    description: The result's pixels and labels. Its values mean nothing.
    tag: "asdf://astro-cmbwave/tags/flat_map-1.*"
  panels:
    description: >-
      Rows of rectangles. Along each axis, so many pixels from the first on are combined, and those
      from the start of the core to before its end are kept. Over the first half of the pixels after
      that, the panel's share falls as a squared cosine, and the next one's rises. If the axis
      wraps, pixels are counted modulo its length. A panel without weights had too few bands.
    type: array
    items:
      type: array
      items:
        type: object
        properties:
          rows: {type: object, required: [core, first, pixels, length, wraps]}
          columns: {type: object, required: [core, first, pixels, length, wraps]}
          weights: {tag: "asdf://astro-cmbwave/tags/ilc_weights-1.*"}
        required: [rows, columns]
required: [table, result, panels]
...
