"""Code that only files of earlier formats need. No fit uses it."""
