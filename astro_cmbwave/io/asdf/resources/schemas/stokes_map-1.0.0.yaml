%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/stokes_map-1.0.0
title: A polarised map
type: object
properties:
  i:
    description: Stokes I.
    anyOf:
      - {tag: "asdf://astro-cmbwave/tags/flat_map-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/healpix_map-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/sky_cube_map-1.*"}
  q:
    description: Stokes Q.
    anyOf:
      - {tag: "asdf://astro-cmbwave/tags/flat_map-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/healpix_map-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/sky_cube_map-1.*"}
  u:
    description: Stokes U.
    anyOf:
      - {tag: "asdf://astro-cmbwave/tags/flat_map-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/healpix_map-1.*"}
      - {tag: "asdf://astro-cmbwave/tags/sky_cube_map-1.*"}
  convention:
    description: The sign of U.
    enum: [cosmo, iau]
required: [q, u, convention]
...
