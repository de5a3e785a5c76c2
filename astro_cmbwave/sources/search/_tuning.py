"""The search's constants, by stage. Each comment gives the unit, then the reason."""

import math

# ---- Tiles

# FWHM. A tile's core: enough modes to measure each band's power to a few per cent.
CORE = 128
# FWHM of the widest beam. The least core, so that the margin is not most of the work.
LEAST_CORE = 24
# Radians. A wider flat tile would visibly distort the beam.
WIDEST_CORE = math.pi / 6
# Pixels. A longer side would take too much memory, unless the beam demands it.
MOST_PIXELS_A_SIDE = 1536
# FWHM. The margin round a core, past the reach of a source's response.
MARGIN = 7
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

# Share of the beam's peak. No beam is known better, so no filter may lean on less.
BEAM_TRUST = 0.03
# Ratio. Modes that the spreading has damped below this hold only aliases.
LEAST_SPREAD = 0.04
# FWHM. The radius of the response that is subtracted, past which its rings are negligible.
RESPONSE_REACH = 6.0
# Share of a source's response. How wrong we allow its model to be.
MODEL_ERROR = 0.02
# Share of the brightest source. Single precision and interpolation leave this much everywhere.
DYNAMIC_RANGE = 2e-5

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
MOST_PASSES = 5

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
# S/N. A search by false-discovery rate goes no lower, as the count of peaks fails there.
LOWEST_SNR = 3.0
