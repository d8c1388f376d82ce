"""Formats that hold named arrays: NumPy's, MATLAB's and EEGLAB's."""
