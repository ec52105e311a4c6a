"""What every other folder needs, with no knowledge of tomography.

Errors, checks on arguments, type names, array conversion, small numerical tools, compilation,
threads and vector lanes.
"""
