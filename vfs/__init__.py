"""The APSW VFS."""

import ctypes

import apsw

# A connection that is never closed can outlive the apsw module as Python exits. Closing it then calls into our files
# and tables with names and exception classes that the module has freed, which is a segmentation fault.
ctypes.pythonapi.Py_IncRef(ctypes.py_object((apsw, dict(vars(apsw)))))
