"""Reading data files as people save them. LIBSVM and MPS files need the extra `data`."""

from ._errors import FileError
from ._program import Program, read_program
from ._samples import Samples, read_samples

__all__ = ["FileError", "Program", "Samples", "read_program", "read_samples"]
