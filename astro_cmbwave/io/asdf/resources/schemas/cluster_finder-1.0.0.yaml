%YAML 1.1
---
$schema: http://stsci.edu/schemas/yaml-schema/draft-01
id: asdf://astro-cmbwave/schemas/cluster_finder-1.0.0
title: The settings of a cluster finder
type: object
properties:
  snr:
    description: The least signal to noise.
    type: number
  fdr:
    description: The false-discovery rate to use instead of snr.
    type: number
  theta500:
    description: The sizes to try, as a quantity.
    type: object
  profile:
    description: A generalised NFW profile's c500, gamma, alpha and beta, or an astropy model.
    type: [array, object]
  fwhm:
    description: The beam, in pixels as a number, or as for a map.
    type: [number, object]
  pixel_window:
    description: Whether pixels hold means over their area.
    type: boolean
  transfer:
    description: What the map-maker's filtering left, as an astropy model, or one for each map.
    type: [object, array]
  beam_error:
    description: How well the beam is known, as a share of its peak.
    type: number
  progress:
    description: Whether to show a progress bar.
    type: boolean
required: [snr]
...
