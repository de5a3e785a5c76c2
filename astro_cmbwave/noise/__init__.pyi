from ._local import LocalSigma as LocalSigma
from ._local import binned_at as binned_at
from ._local import local_sigma as local_sigma
from ._robust import robust_covariance as robust_covariance
from ._robust import robust_sigma as robust_sigma
