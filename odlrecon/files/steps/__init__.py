"""The steps of `load` after the reader: corrections of the values, the angles, and the geometry."""
