from ._asdf_files import read_asdf as read_asdf
from ._asdf_files import write_asdf as write_asdf
from ._catalogue import read_catalogue as read_catalogue
from ._read import read_map as read_map
from ._read import read_mask as read_mask
from ._tables import write_table as write_table
