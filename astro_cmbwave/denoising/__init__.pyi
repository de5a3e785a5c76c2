from ._adaptive import AdaptiveShrink as AdaptiveShrink
from ._denoise import denoise as denoise
from ._fitters import AdaptiveShrinkFitter as AdaptiveShrinkFitter
from ._fitters import SureShrinkFitter as SureShrinkFitter
from ._noise import estimate_noise as estimate_noise
from ._sureshrink import SureShrink as SureShrink
from ._wiener import wiener_filter as wiener_filter
