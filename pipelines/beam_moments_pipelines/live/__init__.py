"""Live sources, the pipeline behind ``beam-moments stream``, and its sinks.

Start at `pipeline`. docs/streaming.md gives the rules.
"""
