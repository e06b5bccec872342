"""A study's runs, and the parameters that belong to each."""
