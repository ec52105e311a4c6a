"""How far the object extends, judged from the data alone, and whether the grid holds it.

``shadow`` tells matter from air. ``outline`` and ``heights`` turn the shadow into a size in the
plane and along z, and ``overflow`` compares that with the grid.
"""
