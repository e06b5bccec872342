"""The types that the wings share. They know nothing of files, settings or wording."""
