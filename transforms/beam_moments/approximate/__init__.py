"""`Approximate`: summarise inside each bundle first, so that Beam windows and shuffles partials."""
