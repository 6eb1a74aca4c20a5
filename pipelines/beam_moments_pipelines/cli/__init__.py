"""The ``beam-moments`` command.

Importing Beam takes a second or more, so the modules that parse flags leave it, and everything
that needs it, until a command runs. Help and mistyped flags are then answered at once.
"""
