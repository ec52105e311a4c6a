"""The projectors' inner loops, on plain arrays.

``rays`` and ``wedges`` turn a geometry into numbers. ``plane``, ``stack`` and ``cone`` share the
work among threads. The other files hold the compiled code.
"""
