"""Measuring a reconstruction: its resolution, its noise, and its response to its settings.

``tasks`` runs the many reconstructions that this takes, on any executor.
"""
