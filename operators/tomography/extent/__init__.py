"""What a scan's data say by themselves: their noise, the air, and how far the object extends.

``findings`` holds the answers for one scan. ``noise_level`` and ``air`` measure, and ``shadow`` tells
matter from air. ``outline`` and ``heights`` turn the shadow into a size, and ``overflow`` compares
that with the grid.
"""
