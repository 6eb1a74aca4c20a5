"""Short pipelines to copy. Each runs on generated traffic with ``python -m``."""
