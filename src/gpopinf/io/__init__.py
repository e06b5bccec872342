"""Files in and out: readers, the observation Dataset, and atomic writes."""
