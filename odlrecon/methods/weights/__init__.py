"""How the weight of a penalty is chosen.

``tv_weight`` has a formula for TV, and ``matching`` carries it over to any penalty. ``rules`` names
the searches of ``held_out`` and ``classical``, which solve many ``trials``.
"""
