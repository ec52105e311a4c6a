"""What the methods choose from the data when the user does not: the start, the weight and β.

``outside`` sets aside the matter beyond the grid, from a ``rough_image`` of the whole object.
Every choice scales with the data, so the same scan in other units gives the same picture.
"""
