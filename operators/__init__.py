"""The pieces that a reconstruction is built from. Each is an ODL operator or functional.

From the bottom up: ``support``, ``algebra``, ``tomography``, ``filters``, ``functionals`` and
``steps``. A folder imports only from those before it.
"""
