"""Generated data with a known best rule."""
