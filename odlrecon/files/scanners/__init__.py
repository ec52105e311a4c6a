"""Micro-CT scanners' own files, and the tilt series of an electron microscope.

No maker publishes its format. The fields and the signs follow the public readers of CIL, TIGRE,
DXchange and Tomviz. Each reader gives the angles for the frames as they are stored.
"""
