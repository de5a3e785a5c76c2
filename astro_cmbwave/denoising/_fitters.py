"""The fitters.

astropy.modeling imports this module, while itself half imported, in every program that uses it.
So it imports nothing else at the top, and leaves the work to the models.
"""

from typing import Any, ClassVar

from astropy.modeling.fitting import Fitter


class _SureFitter(Fitter):
    supported_constraints: ClassVar[list[str]] = ["fixed", "bounds"]
    _model_name: ClassVar[str]

    def __init__(self) -> None:  # the base class would demand an optimiser
        self.fit_info: dict[str, Any] = {}

    def __call__(self, model: Any, sky: Any) -> Any:
        """A copy of ``model`` fitted to the map ``sky``."""
        from .. import denoising
        from ..maps import as_map

        if not isinstance(model, getattr(denoising, self._model_name)):
            raise TypeError(
                f"{type(self).__name__} fits one {self._model_name} model, not "
                f"{type(model).__name__}; fit it alone, then compose it with others."
            )
        if any(model.tied.values()):
            raise ValueError(f"{type(self).__name__} cannot tie parameters; use fixed or bounds.")
        fitted, info = model._fitted(as_map(sky))
        self.fit_info = dict(info)
        return fitted


class SureShrinkFitter(_SureFitter):
    """Chooses the thresholds of a `SureShrink` model.

    Attributes
    ----------
    fit_info : dict
        For each level, coarse to fine: ``threshold``; ``noise``; ``risk``, the estimated mean
        squared error of a detail over its noise variance; ``kept``, the share of details that
        pass; and ``count``, the number of valid details.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> image = np.random.default_rng(0).normal(size=(64, 64))
    >>> fitter = cw.SureShrinkFitter()
    >>> fitted = fitter(cw.SureShrink(cw.PlanarWavelet("db4"), noise=1), image)
    >>> fitter.fit_info["count"]
    array([ 192,  768, 3072])
    """

    _model_name = "SureShrink"


class AdaptiveShrinkFitter(_SureFitter):
    """Chooses the gains of an `AdaptiveShrink` model.

    Attributes
    ----------
    fit_info : dict
        ``rms_error``, the estimated RMS of the denoised map less the true sky, and ``noise``,
        the RMS of the noise before. The estimate is NaN if it comes out negative, as it does
        when the noise is overstated.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> image = np.random.default_rng(0).normal(0, 2**0.5, (128, 128))  # signal and noise of 1
    >>> fitter = cw.AdaptiveShrinkFitter()
    >>> fitted = fitter(cw.AdaptiveShrink(noise=1), image)
    >>> print(f"{fitter.fit_info['rms_error']:.1f}")
    0.7
    """

    _model_name = "AdaptiveShrink"
