"""General tools that every other folder uses. They know nothing about tomography.

They are the errors, checks on arguments, type names, array conversion, small numerical tools,
compilation, threads and vector (SIMD) operations.
"""
