from ._catalogue import read_catalogue as read_catalogue
from ._write import TABLE_FORMATS as TABLE_FORMATS
from ._write import flattened as flattened
from ._write import write_table as write_table
