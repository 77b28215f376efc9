"""Reading data files as people save them. LIBSVM and MPS files need the extra `data`."""

from ._errors import FileError, reading as reading
from ._formats import PROGRAM_FORMATS as PROGRAM_FORMATS, SAMPLE_FORMATS as SAMPLE_FORMATS
from ._memory import require_memory as require_memory
from ._program import Program, read_program
from ._samples import Samples, read_samples

__all__ = ["FileError", "Program", "Samples", "read_program", "read_samples"]
