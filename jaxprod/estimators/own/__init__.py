"""Models that users write as their equations."""
