"""Example pipelines over `beam_moments`, with their sources, sinks and command line."""
