"""The types that the products share. They know nothing of files, settings or wording."""
