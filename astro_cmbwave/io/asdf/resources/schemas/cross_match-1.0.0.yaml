%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/cross_match-1.0.0
title: Sources matched to a catalogue
type: object
properties:
  table:
    description: Every source, with its match.
    type: object
  unmatched_catalogue:
    description: The catalogue's rows that no source matches.
    type: object
  chance_rate:
    description: The share of sources that match when they are moved.
    type: number
  candidates:
    description: The pairs that were weighed.
    type: object
  astrometry:
    description: The mean offset and the scatter along each axis.
    type: object
required: [table, unmatched_catalogue, chance_rate]
...
