from ._bandpasses import bandpass_in_file as bandpass_in_file
from ._beams import read_beam as read_beam
from ._catalogue import read_catalogue as read_catalogue
from ._flatten import fit_for_asdf as fit_for_asdf
from ._flatten import flattened as flattened
from ._spectra import spectrum_in_file as spectrum_in_file
from ._write import TABLE_FORMATS as TABLE_FORMATS
from ._write import write_table as write_table
