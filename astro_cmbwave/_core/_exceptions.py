"""The package's errors and warnings."""

import warnings

from astropy.utils.exceptions import AstropyUserWarning


class FileFormatError(ValueError):
    """A file is damaged, ambiguous, or not of the kind asked for.

    Examples
    --------
    >>> import astro_cmbwave as cw
    >>> issubclass(cw.FileFormatError, ValueError)
    True
    """


class MetadataWarning(AstropyUserWarning):
    """Something about a map or table had to be assumed, or could not be stored.

    Examples
    --------
    >>> import warnings
    >>> import astro_cmbwave as cw
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cw.MetadataWarning)  # never assume
    """


class NoiseWarning(AstropyUserWarning):
    """The data disagree with what a method assumes about their noise.

    Examples
    --------
    >>> import warnings
    >>> import astro_cmbwave as cw
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", cw.NoiseWarning)
    """


def warn_of_metadata(message: str) -> None:
    warnings.warn(message, MetadataWarning, stacklevel=3)
