from ._files import ASDF_MAGIC as ASDF_MAGIC
from ._files import pick as pick
from ._files import read_asdf as read_asdf
from ._files import read_asdf_maps as read_asdf_maps
from ._files import write_asdf as write_asdf
from ._files import write_compressed as write_compressed
