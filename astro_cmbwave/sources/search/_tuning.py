"""The search's constants, by stage. Each comment gives the unit, then the reason."""

import math

# ---- Tiles

# FWHM. A tile's core: enough modes to measure each band's power to a few per cent.
CORE = 128
# FWHM. The same where an image keeps its pixels, and a larger tile only saves margins.
IMAGE_CORE = 200
# FWHM of the widest beam. The least core, so that the margin is not most of the work.
LEAST_CORE = 24
# Radians. A wider flat tile would visibly distort the beam.
WIDEST_CORE = math.pi / 6
# Pixels. A longer side would take too much memory, unless the beam demands it.
MOST_PIXELS_A_SIDE = 1536
# FWHM. The margin round a core, past the reach of a source's response.
MARGIN = 7
# θ500 of the largest cluster: the least core, and margin. Its filter is a high-pass one, and so
# reaches little further than it does.
EXTENDED_CORE, EXTENDED_MARGIN = 12, 1.0
# Pixels. The least margin, which leaves interpolation its room.
LEAST_MARGIN = 14
# Radians. A wider source is not compact on any flat tile.
WIDEST_SOURCE = 0.25
# Pixel spacings. A narrower source cannot be sampled, and is searched for as one this wide.
NARROWEST_SOURCE = 1.5
# Cells. A source's width where we choose the cells: it is then band-limited on them.
CELLS_PER_FWHM = 3.5
# Ratios. An image keeps its own pixels while its scale is this constant over a tile, and its
# pixels are no more oblong than this; past that, one beam no longer fits the whole tile.
MOST_DISTORTION, MOST_OBLONG = 0.025, 1.35
# Pixel spacings. Spreading with this σ leaves no trace of the pixels' own lattice.
SPREAD = 0.7
# Cells. Positions interpolated over a block must be this right, or we compute each.
POSITION_TOLERANCE = 0.004
# Shares of a cell's weight. With less it is a gap; short of full, so is a lopsided one beside it.
LEAST_CELL_COVER, FULL_CELL_COVER = 0.6, 0.97
# Ratio of σ. A pixel this much noisier than those round it would pass for a source: it is a gap.
MOST_NOISY = 5.0
# FWHM. The taper at a tile's rim, which keeps its periodic seam from ringing.
TAPER = 3.0

# ---- Background

# Wavenumber times the source's σ. Band centres: half octaves at first, then finer, to follow the
# fall of the beam. The last is only an edge.
BAND_CENTRES = (0, 0.14, 0.28, 0.42, 0.6, 0.8, 1.05, 1.3, 1.6, 1.9, 2.2, 2.5, 2.8, 3.15, 3.6, 4.2)
# The same for clusters, which are wide enough to need more at the low end.
CLUSTER_BAND_CENTRES = (0, 0.025, 0.05, 0.075, 0.105, 0.14, 0.2, 0.28, 0.35, *BAND_CENTRES[3:])
# Modes. Too few to measure a band's power from.
FEW_MODES = 100
# FWHM. The side of the piece on which we test, quickly, whether directions differ.
SCREENED = 64
# S/N. Directions are not measured while a brighter source is in the tile.
DAZZLING = 300.0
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
# The deepest share of a tile, and cells whose σ is within this ratio of it, give the spectrum.
DEEP_SHARE, SAME_DEPTH = 0.1, 1.7
# FWHM. A cell is weighted against the deepest within this reach, which is the filter's.
DEPTH_REACH = 3.0
# Ratio of variances, less 1. Weighting a smaller step would gain little.
LEAST_EXCESS = 1.5
# Share of the noisy cells' energy. A smaller gain ends the search for their extra noise.
DEPTH_TOLERANCE = 1e-5
# Ratios to the quiet directions' power. Bands' covariances are measured round each.
STRIPE_CLASSES = (1.2, 2.5, 8.0)
# Share of all classes' covariance that each takes on.
CLASS_SHRINKAGE = 0.02
# FWHM. The side of the bins in which noise is measured: about one independent sample.
NOISE_BIN = 1.5
# Bins. Half-widths of the noise windows. Each corrects the last only where the data demand it,
# so even noise is measured from the whole tile and a change is still followed.
NOISE_REACHES = (16, 8, 4, 2)
# σ. How far a window must differ to count; the narrowest has many more chances to.
NOISE_CUT, NARROW_NOISE_CUT = 2.5, 4.0
# FWHM. How far along a gap's edge its noise is measured.
EDGE_REACH = 10
# Share of the variance. What a clean edge shows within one FWHM, where the filter sees less.
CLEAN_EDGE = 0.8
# Share of a good cell's energy, per cell of the gaps' edge. A smaller gain ends the inpainting.
INPAINT_TOLERANCE = 0.01
# Steps. Inpainting that has not settled by now gains little from more.
MOST_INPAINT_STEPS = 60
# Ratio of beams. Sharpening a band by more than its inverse would only raise its noise.
LEAST_BEAM_RATIO = 0.01
# S/N. A brighter source is kept out of the bands' covariance. No CMB peak reaches it.
DOMINANT = 10.0

# ---- Filter

# Ratio to the beam's error. A gap's fill is that much worse, so a tile with gaps trusts less.
FILL_ERROR = 3.0
# Ratio. Modes that the spreading has damped below this hold only aliases.
LEAST_SPREAD = 0.04
# FWHM. The radius of the response that is subtracted, past which its rings are negligible.
RESPONSE_REACH = 6.0
# Share of a source's response. How wrong we allow its model to be.
MODEL_ERROR = 0.02
# Share of that, which is left even of a source that has been painted over.
PAINTED_ERROR = 0.01
# Share of the brightest source. Single precision leaves this much everywhere.
DYNAMIC_RANGE = 5e-6
# And the fill of a gap, which was first made with that source still in, this much beside it.
EDGE_RANGE = 1e-4

# ---- Peaks

# S/N. Peaks of either sign above it are taken out before the background is measured. Pure noise
# seldom reaches it, and being fixed it keeps a source's S/N independent of the threshold asked for.
SECURE = 4.5
# Ratio. Among close positive sources, the rings add up to a trough as deep as the peaks. So a
# negative peak ranks this much weaker, which still leaves a true one above its own ring.
NEGATIVE_RANK = 0.7

# ---- Fit

# FWHM. Nearer sources of one sign cannot be told apart, nor one of the other sign from a ring.
LEAST_APART, OPPOSITE_APART = 0.5, 1.5
# FWHM. Sources this near share flux, and are fitted together.
GROUP = 2.0
# FWHM. How far from a source its misfit is looked for.
RING_REACH = 4.0
# Ratio. How many times its neighbours' misfit a source must be, however low the threshold.
CLEAR = 5.0
# Share of the background's variance. New sources that held this much call for another pass.
CROWDED = 0.5
# Share of a source's response. With less on data, it has biased the filling of the gaps.
UNDISTURBED_COVER = 0.97
# Passes from the background to the fit. A tile that has not settled by now never does.
MOST_PASSES = 6
# Lots of ever fainter sources in one pass. Each is at least 2.5 times fainter than the last.
MOST_CYCLES = 8
# S/N. A brighter source whose fit leaves more σ than the second has that painted over.
LEAST_PAINTED, MOST_MISFIT = 200.0, 8.0
# Skewness of a tile that may be a crowd of like sources. Its peaks above the second, in σ, are then
# tried, and kept if their median S/N comes to the third; that of noise would come to about 3.
CROWD_SKEWNESS, CROWD_PEAK, CROWD_CLEAR = 0.15, 2.0, 6.0
# Sources. A fit that has found more has not been blinded by a crowd.
FEW_SOURCES = 9
# FWHM. The rings on which a fit's residual gives the source's width, and its χ².
INNER_RING, MISFIT_RINGS = 0.4, (0.75, 1.25)

# ---- Bands

# Sets of bands, with gaps of their own, that one tile searches; and FWHM², the least area of one.
MOST_BAND_SETS, LEAST_SET_AREA = 6, 4.0
# χ² per band. A dominant source that misses the spectrum by more has the difference taken out.
OFF_SPECTRUM = 4.0
# S/N². What an odd spectrum, or a lone band, pays for being a trial beside the likely ones.
RARE_PENALTY = 4.0

# ---- Rows

# Shares of a source's response on data. With less it is at an edge; or its flux is a guess.
EDGE_COVER, LEAST_COVER = 0.99, 0.4
# FWHM. One neighbour this near makes a blend, and two this near a knot of something extended.
BLEND, KNOT = 2.0, 1.3
# FWHM. Tiles report this far past their cores, so that no source falls between two.
OVERLAP = 0.3
# FWHM. Rows of two tiles this near are one source: a tile's own lie further apart.
SAME_SOURCE = 0.45
# Ratio to the map's median noise. Above it a row lies on a bright background.
BRIGHT_BACKGROUND = 3.0
# S/N. Rows above it are counted to learn how common real objects are.
COUNTED = 5.0
# FWHM. What a fit leaves within the first, less the level within the second, is its pedestal.
PEDESTAL_WIDTHS = (0.6, 3.0)
# σ. The mean and scatter of the pedestals under the knots of log-normal cirrus, mild or strong.
KNOT_PEDESTAL = (3.2, 1.2)
# Share of the S/N that a beam 10 % wrong may leave as a pedestal.
PEDESTAL_ERROR = 0.08
# S/N. Between these, the share of knots among the rows is fitted apart.
KNOT_CLASSES = (4.0, 4.5, 5.0, 6.0, 8.0)
# S/N. A search by false-discovery rate goes no lower, as the count of peaks fails there.
LOWEST_SNR = 3.0


# ---- Clusters

# FWHM of the narrowest beam. The least and the greatest θ500 tried by default.
LEAST_SIZE, MOST_SIZE = 0.5, 32.0
# Radians, and the share of an image's side. No default θ500 is larger; Coma's is half the first.
LARGEST_CLUSTER, LARGEST_SHARE = math.radians(1.5), 0.25
# Ratio. Between neighbouring sizes, a mix of two profiles is then as good as the true one.
SIZE_STEP = 1.6
# Passes from the background to the clusters.
CLUSTER_PASSES = 2
# Sizes between which the likelihood is reckoned, for each step.
FINE_SIZES = 8
# Share of a cluster's response. No real one follows the profile better.
PROFILE_ERROR = 0.2
# S/N and σ. A point source above the first that leaves the second is a galaxy, and is masked.
RESOLVED_SNR, RESOLVED_MISFIT = 30.0, 2.0
# S/N. A peak this high in one band is tested for being a point source, with these indices.
CONTAMINANT, CONTAMINANT_INDICES = 5.0, (-1.5, -0.7, 0.0, 1.0, 2.0, 3.0, 4.0)
