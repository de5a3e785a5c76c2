%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/compressed_map-2.0.0
title: Maps as trellis-quantised wavelets or rounded pixels, in an arithmetic code
type: object
properties:
  header:
    description: JSON text that describes the maps and the payload; see the manual's format page.
    type: string
  payload:
    description: The coded bytes.
    tag: "tag:stsci.edu:asdf/core/ndarray-1.*"
  sha256:
    description: The digest of the header's text followed by the payload.
    type: string
    pattern: "^[0-9a-f]{64}$"
  meta:
    description: Metadata that JSON cannot hold; for several maps, under each one's number.
    type: object
required: [header, payload, sha256]
...
