%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/ilc_weights-1.0.0
title: The weights of a needlet ILC
type: object
properties:
  transform:
    description: The needlets.
    tag: "asdf://astro-cmbwave/tags/needlets-1.*"
  table:
    description: Each level's multipoles, mean weights and bias.
    type: object
  coverage:
    description: The result's pixels and labels. Bit k of a value is set where band k has data.
    anyOf:
      - {tag: "asdf://astro-cmbwave/tags/flat_map-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/healpix_map-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/sky_cube_map-1.*"}
  bands:
    description: Each band's shape, and its unit, temperature scale and frequency if they are known.
    type: array
    items: {type: object, required: [shape]}
  beams:
    description: At each ell, the wanted beam, and for each band the gain that leads to it.
    type: object
    required: [ell, wanted, gains]
  sets:
    description: >-
      Sets of bands; the first that has data at a pixel speaks for it. Each has the numbers of its
      members, and for each level their weights as [band, face, y, x]. These are doubled along x
      and y, by linear interpolation, until they reach the level's pixels.
    type: array
    items: {type: object, required: [members, weights]}
required: [transform, table, coverage, bands, beams, sets]
...
