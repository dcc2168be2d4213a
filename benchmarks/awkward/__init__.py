"""Small random models with exact answers, written with awkward numbers."""
