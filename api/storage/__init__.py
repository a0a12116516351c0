"""Saving a fit to a NetCDF file, opening files of every format so far, and pickling.

Opening a NetCDF file runs no code from it. Its formula runs only when the fit predicts, and is then
limited to known functions unless the user trusts the file. A pickle has no such protection.
"""
