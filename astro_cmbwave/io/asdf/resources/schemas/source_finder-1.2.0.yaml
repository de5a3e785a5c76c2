%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/source_finder-1.2.0
title: The settings of a source finder
type: object
properties:
  snr:
    description: The least signal to noise.
    type: number
  fwhm:
    description: The beam, in pixels as a number, or as for a map.
    type: [number, object]
  method:
    description: The method.
    enum: [matched, sureshrink]
  fdr:
    description: The false-discovery rate to use instead of snr.
    type: number
  sign:
    description: Which sources to report.
    enum: [positive, negative, both]
  spectral_index:
    description: Of the flux density, for several bands.
    anyOf:
      - {type: number}
      - {type: array, items: {type: number}}
      - {enum: [any]}
  transfer:
    description: What the map-maker's filtering left, as an astropy model, or one for each map.
    type: [object, array]
  beam_error:
    description: How well the beam is known, as a share of its peak.
    type: number
  max_size:
    description: The widest FWHM tried, as an angle or a number of pixels; 0 for points only.
    anyOf:
      - {type: number, minimum: 0}
      - {tag: "tag:stsci.edu:asdf/unit/quantity-1.*"}
  pixel_window:
    description: Whether pixels hold means over their area.
    type: boolean
  transform:
    description: The wavelets of the sureshrink method.
    anyOf:
      - {tag: "asdf://astro-cmbwave/tags/planar_wavelet-1.*"}
  k:
    description: Its cut, in median absolute deviations.
    type: number
  patch_size:
    description: The side of its patches, in pixels.
    type: integer
  screen:
    description: The z that a patch must reach to be searched.
    type: number
  progress:
    description: Whether to show a progress bar.
    type: boolean
required: [method]
...
