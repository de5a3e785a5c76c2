%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/stack-1.0.0
title: The mean of the stamps round many positions
type: object
properties:
  map:
    description: The mean stamp, as an image or a polarised map.
    type: object
  profile:
    description: Its means in rings, and those from random positions.
    type: object
  covariance:
    description: Between the rings.
    type: object
  random_covariance:
    description: The same for the random positions.
    type: object
  is_used:
    description: For each row given, whether it is in the mean.
    type: object
required: [map, profile, covariance, random_covariance, is_used]
...
