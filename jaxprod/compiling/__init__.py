"""The one cache of compiled programs, in memory and on disk."""
