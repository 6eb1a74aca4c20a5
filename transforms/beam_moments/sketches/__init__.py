"""The mathematics: mergeable sketches over NumPy and Arrow, with no dependence on Beam."""
