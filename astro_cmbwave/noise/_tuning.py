"""The noise model's constants. Each comment gives the unit, then the reason."""

# ---- Scales

# Wavenumber times the source's σ. Band centres: half octaves at first, then finer, to follow the
# fall of the beam. The last is only an edge.
BAND_CENTRES = (0, 0.14, 0.28, 0.42, 0.6, 0.8, 1.05, 1.3, 1.6, 1.9, 2.2, 2.5, 2.8, 3.15, 3.6, 4.2)
# The same for clusters, which are wide enough to need more at the low end.
CLUSTER_BAND_CENTRES = (0, 0.025, 0.05, 0.075, 0.105, 0.14, 0.2, 0.28, 0.35, *BAND_CENTRES[3:])
# Modes. Too few to measure a band's power from.
FEW_MODES = 100
# Ratio. Modes that the spreading has damped below this hold only aliases.
LEAST_SPREAD = 0.04
# Ratio to the beam's error. A gap's fill is that much worse, so a tile with gaps trusts less.
FILL_ERROR = 3.0
# Logarithm of a ratio. Where Q's and U's powers multiply to this much more than E's and B's, only
# those are used.
TURNED_GAIN = 0.4

# ---- Directions

# FWHM. The side of the piece on which we test, quickly, whether directions differ.
SCREENED = 64
# Shares of S/N². With less to gain they are not measured; or, once measured, not used.
LEAST_DIRECTIONAL_LOSS, LEAST_DIRECTIONAL_GAIN = 0.015, 0.025
# Samples. A tile's gain must pass that by this over its samples, as much as chance may give.
CHANCE_DIRECTIONS = 300
# Rings and angles. Half-widths of the windows on the polar table, in the order of use. Long thin
# ones suit ridges, and flat ones the cliffs of isotropic filters.
DIRECTION_WINDOWS = ((6, 1), (6, 4), (8, 12), (6, 2), (5, 0), (3, 6), (2, 2), (1, 24), (0, 63))
# σ. How far such a window must differ to count.
DIRECTION_CUT = 3.0
# Ratio to the mean. One mode counts for no more; Gaussian ones seldom pass it.
MODE_CEILING = 8.0
# Ratio to the mean. While no direction has more, the ceiling and the gaps' leak cost it little.
WHITE_ENOUGH = 3.0
# Ratio of variances. A place this much brighter than the tile's median is dimmed to that.
BRIGHT_PLACE = 2.0
# Shares of the power round about. Modes with less are empty; or, in a narrow valley, filtered.
EMPTY, NOTCH = 0.1, 0.35
# Share of the median over directions. None is taken to be quieter.
QUIETEST = 0.8
# Share of the power round about that a tile's rim and gaps leak into empty modes.
LEAKAGE = 0.05
# Wavenumber times the source's σ. A tile has too few modes below it to show that they are empty.
LEAST_HIGH_PASS = 0.06
# Logarithmic slope. A filter's edge is steeper than this; the CMB's damping tail reaches -9.
CLIFF = -13.0

# ---- Depth and gaps

# The deepest share of a tile, and cells whose σ is within this ratio of it, give the spectrum.
DEEP_SHARE, SAME_DEPTH = 0.1, 1.7
# FWHM. A cell is weighted against the deepest within this reach, which is the filter's.
DEPTH_REACH = 3.0
# Ratio of variances, less 1. Weighting a smaller step would gain little.
LEAST_EXCESS = 1.5
# Share of the noisy cells' energy. A smaller gain ends the search for their extra noise.
DEPTH_TOLERANCE = 1e-5
# Share of a good cell's energy, per cell of the gaps' edge. A smaller gain ends the inpainting.
INPAINT_TOLERANCE = 0.01
# FWHM. How far a gap feels the data round it.
FILL_REACH = 6.0
# Steps. Inpainting that has not settled by now gains little from more.
MOST_INPAINT_STEPS = 60

# ---- Bands

# Ratios to the quiet directions' power. Bands' covariances are measured round each.
STRIPE_CLASSES = (1.2, 2.5, 8.0)
# Share of all classes' covariance that each takes on.
CLASS_SHRINKAGE = 0.02
# Ratio of beams. Sharpening a band by more than its inverse would only raise its noise.
LEAST_BEAM_RATIO = 0.01
# Wavenumber times a source's σ. About where its filter's weight is greatest.
SOURCE_WAVENUMBER = 1.0
