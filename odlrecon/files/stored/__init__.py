"""Arrays that stay in their files. Indexing reads only that part.

They hold names and no open files, so they pickle, and another process can read other parts.
"""
