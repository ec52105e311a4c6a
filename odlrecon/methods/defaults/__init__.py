"""What the methods choose from the data when the user does not: the start, the weight and β.

Every choice scales with the data, so the same scan in other units gives the same picture.
"""
