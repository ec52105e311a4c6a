"""Reading scans, and reading and writing images.

A reader in ``laboratory`` or ``medical`` gives a ``Recording`` of what a file holds. ``loading``
chooses the reader, and turns its recording into a `Scan`.
"""
